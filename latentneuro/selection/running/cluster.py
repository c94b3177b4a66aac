"""Running a sweep's jobs on a Dask cluster. Dask places them, and repeats those of a worker that is lost."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

from ..._support.progress import Advance
from ...errors import InputError
from ...inference.fitting import Engine
from ...version import __version__
from ..folds import Folds
from ..grids import View
from .jobs import Finish, Job, fits_at_once, reason, run_job

_log = logging.getLogger("latentneuro")


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "scheduler_info", "cancel")):
        raise InputError(f"client must be a dask.distributed.Client, such as Client(address), not {client!r}.")
    if client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Connect a new one.")


def fits_at_once_on(client: Any, engine: Engine) -> int:
    """Ask a worker, whose devices may differ from this machine's."""
    if not client.nthreads():
        _log.info("Waiting for the cluster's first worker.")
    try:
        version, length = client.submit(_probe, engine, pure=False).result()
    except Exception as error:
        raise InputError(f"The cluster cannot run latentneuro ({reason(error)}). Install it there too.") from error
    if version != __version__:
        raise InputError(f"A worker has latentneuro {version}, but this is {__version__}. Install the same on both.")
    return int(length)


def run_on(client: Any, jobs: list[Job], plans: Mapping[View, Folds], finish: Finish, advance: Advance) -> None:
    """Results come back to this process, which saves them, so workers need no shared folder."""
    from distributed import KilledWorker, as_completed

    with warnings.catch_warnings():
        # Scattered data would be lost with their worker. As a task, they stay with the scheduler.
        warnings.filterwarnings("ignore", "Sending large graph")
        data = {view: client.submit(_hold, plans[view], pure=False) for view in {job.tasks[0].view for job in jobs}}
    waiting = {
        client.submit(run_job, job, data[job.tasks[0].view], pure=False, priority=-place): job
        for place, job in enumerate(jobs)
    }
    try:
        for future in as_completed(list(waiting), loop=client.loop):
            job = waiting.pop(future)
            try:
                outcomes = future.result()
            except KilledWorker:
                outcomes = ["Every worker that tried this fit died, perhaps for lack of memory."] * len(job.tasks)
            except Exception as error:
                if future.cancelled():
                    raise InputError(f"The cluster stopped ({reason(error)}). Run the sweep again to go on.") from None
                outcomes = [reason(error)] * len(job.tasks)
            future.release()
            for task, outcome in zip(job.tasks, outcomes, strict=True):
                finish(task, outcome)
            advance(len(job.tasks))
    finally:
        if waiting and client.status == "running":
            client.cancel(list(waiting))


def _probe(engine: Engine) -> tuple[str, int]:
    return __version__, fits_at_once(engine)


def _hold(plan: Folds) -> Folds:
    return plan
