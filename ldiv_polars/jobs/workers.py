"""Who does the tasks: this process, or the workers of a Dask cluster."""

import pickle
import secrets
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any, Self, TypeVar

import polars as pl

from ldiv_polars.engine.runner import Runner
from ldiv_polars.errors import InputError, LdivError, with_causes
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.wording import collected_warnings, warn

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10


@dataclass(frozen=True, repr=False)
class _Sealed:
    """Dask logs the arguments of a task that fails, and these hold values of the table."""

    pickled: bytes
    versions: str


@dataclass(frozen=True, repr=False)
class _Failure:
    """An error on its way from a worker, followed by its causes: pickling drops them, and the tracebacks."""

    chain: list[BaseException]

    @classmethod
    def of(cls, error: BaseException) -> Self:
        return cls([_portable(each) for each in with_causes(error)])

    def rebuilt(self) -> BaseException:
        for error, cause in pairwise(self.chain):
            error.__cause__ = cause
        return self.chain[0]


@dataclass(eq=False)
class Workers:
    runner: Runner
    client: Any = None
    folders: list[WorkFolder] = field(default_factory=list)
    """The folders that a worker must see."""

    def map(self, stage: str, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """The results in the tasks' order. Their warnings are issued here."""
        every = list(tasks)
        results: dict[int, Result] = {}
        self.runner.report(stage, 0.0 if len(every) > 1 else None)
        with ExitStack() as cleanup:
            outcomes: Iterable[tuple[int, tuple[Any, list[str]]]]
            if self.client is None:
                outcomes = enumerate(_attempt(work, task) for task in every)
            else:
                outcomes = self._on_workers(stage, work, every, cleanup)
            for position, (result, notices) in outcomes:
                if isinstance(result, _Failure):
                    raise result.rebuilt()
                for notice in notices:
                    warn(notice)
                results[position] = result
                self.runner.report(stage, len(results) / len(every))
        return [results[position] for position in range(len(every))]

    def run(self, stage: str, work: Callable[[], Result]) -> Result:
        return self.map(stage, _call, [work])[0]

    def _on_workers(
        self, stage: str, work: Callable[[Task], Result], tasks: list[Task], cleanup: ExitStack
    ) -> Iterator[tuple[int, tuple[Any, list[str]]]]:
        distributed = _distributed()
        name, token = "ldiv-" + stage.lower().replace(" ", "_"), secrets.token_hex(8)
        futures: dict[Any, int] = {}
        try:
            # As a task, and not scattered, the shared part outlives the worker that holds it.
            shared = self.client.submit(_same, _seal((work, self.folders)), key=f"ldiv-share-{token}")
            cleanup.callback(
                lambda: self.client.status == "running" and self.client.cancel([shared, *futures])
            )
            for position, task in enumerate(tasks):
                key = (f"{name}-{token}", position)
                futures[self.client.submit(_perform, shared, _seal(task), key=key)] = position
            for future in distributed.as_completed(list(futures), loop=self.client.loop):
                outcome, position = future.result(), futures.pop(future)
                future.release()
                yield position, outcome
        except distributed.KilledWorker as error:
            raise InputError(
                f"Several workers died in the step {stage!r}, most likely for lack of memory. "
                "Lower shard_rows, or give each worker more memory or fewer threads."
            ) from error
        except distributed.CancelledError as error:
            raise InputError(
                f"The Dask scheduler was lost, or cancelled the step {stage!r}. Nothing was published."
            ) from ConnectionError(error)  # As for a full disk, another try may succeed.


@contextmanager
def start_workers(scheduler: Any, progress: bool | None) -> Iterator[Workers]:
    """A client that the caller gave stays open; one made from an address is closed."""
    with ExitStack() as stack:
        workers = Workers(stack.enter_context(Runner(1, progress)))
        if scheduler is not None:
            workers.client = _client(scheduler, stack)
            if not workers.client.nthreads():
                warn("The Dask cluster has no worker yet. The job waits until one joins.")
        yield workers


def _client(scheduler: Any, stack: ExitStack) -> Any:
    distributed = _distributed()
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError(
                "scheduler= is a Dask client that is closed or asynchronous. Give a plain, open one."
            )
        return scheduler
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            "scheduler= takes a Dask client, or an address such as tcp://127.0.0.1:8786; "
            f"not this {type(scheduler).__name__}."
        )
    try:
        return stack.enter_context(
            distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at scheduler={address!r}. Start one, or correct the address."
        ) from error


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError("scheduler= needs Dask: pip install 'ldiv-polars[dask]'.") from error
    return distributed


@cache
def _versions() -> str:
    from importlib.metadata import version

    return f"ldiv-polars {version('ldiv-polars')} and Polars {pl.__version__}"


def _seal(content: object) -> _Sealed:
    return _Sealed(pickle.dumps(content), _versions())


def _same(sealed: _Sealed) -> _Sealed:
    return sealed


def _call(work: Callable[[], Result]) -> Result:
    return work()


def _perform(shared: _Sealed, task: _Sealed) -> tuple[Any, list[str]]:
    """An error travels as a result, so that it reaches the caller and no worker's log."""
    try:
        return _attempt(partial(_unsealed, shared), task)
    except (Exception, pl.exceptions.PanicException) as error:
        return _Failure.of(error), []


def _portable(error: BaseException) -> BaseException:
    """A copy that survives pickling, of the error's class or else of the nearest one above it."""
    copy: BaseException = RuntimeError(f"{type(error).__name__}: {error}")
    makers: list[Callable[[], BaseException]] = [lambda: error]
    makers += [partial(kind, str(error)) for kind in type(error).__mro__ if issubclass(kind, Exception)]
    for make in makers:
        with suppress(Exception):
            copy = pickle.loads(pickle.dumps(make()))
            break
    if not isinstance(error, LdivError):
        copy.add_note("On a Dask worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy


def _unsealed(shared: _Sealed, task: _Sealed) -> Any:
    # Rows are routed by their hashes, which differ between versions.
    if shared.versions != _versions():
        raise InputError(f"A worker has {_versions()}, and this process {shared.versions}. Install the same.")
    work, folders = pickle.loads(shared.pickled)
    for spill in folders:
        if not spill.is_claimed():
            raise InputError(
                f"A worker cannot open the working folder {spill.root}. Workers must run as this user, and "
                "see spill= and the target under the same paths: use a shared disk, or URLs."
            )
    return work(pickle.loads(task.pickled))


def _attempt(work: Callable[[Task], Result], task: Task) -> tuple[Result, list[str]]:
    """The result, and the warnings for the caller to issue."""
    with collected_warnings(issue=False) as notices:
        try:
            return work(task), notices
        except OSError as error:
            raise InputError(
                f"A working file could not be read or written: {error.strerror or error}. "
                "Check the free space at the target and at spill=, by default the temporary folder."
            ) from error
