"""How many loop iterations of a traced program must follow one another."""


def depth(program):
    """A scan counts its length, or nothing if it is wholly unrolled. A branch counts as its deepest."""
    return sum(map(_of_equation, getattr(program, "jaxpr", program).eqns))


def _of_equation(equation):
    values = [part for value in equation.params.values() for part in (value if isinstance(value, tuple) else [value])]
    inner = max((depth(value) for value in values if hasattr(value, "eqns")), default=0)
    assert equation.primitive.name != "while", "The trace does not say how long a while loop runs."
    if equation.primitive.name != "scan":
        return inner
    length, unroll = equation.params["length"], equation.params["unroll"]
    unrolled = unroll is True or unroll == 0 or unroll >= length
    return length * inner + (0 if unrolled else -(-length // unroll))
