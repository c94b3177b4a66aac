import latentneuro as ln
from catalogue import Case

HEAVY = {"tails": "student"}
CASES = [
    Case("student-full", ln.GaussianHMM(2, **HEAVY), "degrees", ln.GaussianHMM(1, **HEAVY), variant=True, slow=True),
    Case("student-hmfa", ln.HMFA(2, 1, **HEAVY), "loadings", crowded=ln.HMFA(12, 1, **HEAVY), variant=True, slow=True),
    Case("student-arhmm", ln.ARHMM(2, 1, **HEAVY), "covariances", exact_gaps=False, variant=True, slow=True),
]
