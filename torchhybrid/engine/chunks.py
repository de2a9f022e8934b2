"""Cutting a batch into chunks, and running them on the threads that torch has been given."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from operator import itemgetter
from threading import Event
from typing import TypeVar

import torch

from torchhybrid.engine.demands import own_functions
from torchhybrid.engine.job import Job
from torchhybrid.ops.loop import abandoned, map_tensors
from torchhybrid.problem.forms import listed

Result = TypeVar("Result")

# Channel entries in a chunk.
CACHE_ENTRIES = 2**20  # what suits a CPU's cache
MONITORED_ENTRIES = 2**22  # about 1 GB; curves are easier to read when the batch runs as one
THREAD_ENTRIES = 2**17  # with fewer, threads mostly wait for Python
KERNEL_ENTRIES = 2**14  # the same where most of the work is in kernels
BYTES_AN_ENTRY = 256  # at the peak of a solve, from the benchmark
FREE_MEMORY_SHARE = 0.5


def _entries(job: Job) -> int:
    """A measure of one sample's working memory."""
    scenario = job.scenario
    streams = scenario.users * job.streams
    rows = scenario.users * job.rx.antennas + sum(link.shape[-2] for link in listed(scenario.to_primary))
    chains = min(job.tx.chains, rows) if job.tx.digital else job.tx.chains
    interference = scenario.users * streams * job.rx.antennas
    links = (rows + 2 * chains) * max(job.tx.antennas, rows) + interference * scenario.multiuser
    covariances = [*listed(scenario.channel_covariance), *listed(scenario.to_primary_covariance)]
    links += sum(covariance.shape[-1] ** 2 for covariance in covariances) * scenario.users
    return links * scenario.subcarriers + job.solver.entries(job)


def _room(job: Job) -> int:
    device = job.scenario.device
    if device.type != "cuda":
        return CACHE_ENTRIES if job.monitor is None else MONITORED_ENTRIES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return max(int(FREE_MEMORY_SHARE * (torch.cuda.mem_get_info(device)[0] + cached)) // BYTES_AN_ENTRY, 1)


def thread_count(job: Job, recording: bool) -> int:
    """Operators on small matrices hardly use a second thread, so each thread takes whole chunks."""
    own = own_functions(job.scenario)  # which need not be safe in threads
    if job.scenario.device.type != "cpu" or job.monitor or recording or job.solver.single_threaded or own:
        return 1
    total, least = job.scenario.batch_shape.numel(), KERNEL_ENTRIES if job.compiled else THREAD_ENTRIES
    return max(min(torch.get_num_threads(), total, total * _entries(job) // least), 1)


def chunks(job: Job, threads: int = 1) -> list[range]:
    total, size = job.scenario.batch_shape.numel(), job.chunk_size
    if size is None:
        count = max(-(-total * _entries(job) // (_room(job) * threads)), 1) * threads
        size = max(-(-total // count), 1)
    return [range(start, min(start + size, total)) for start in range(0, max(total, 1), size)]


def _threaded(solve: Callable[[range], Result], parts: list[range], threads: int) -> Iterator[Result]:
    before = torch.get_num_threads()
    over = Event()

    def begin() -> None:
        torch.set_num_threads(1)
        abandoned.set(over)

    pool = ThreadPoolExecutor(threads, initializer=begin)
    try:
        yield from pool.map(solve, parts)
    finally:
        over.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)  # the workers' call also set the count that new threads inherit


def map_chunks(
    solve: Callable[[range], Result], parts: list[range], threads: int, progress: bool
) -> Generator[Result, None, None]:
    # Freeing one large block raises glibc's thresholds, so that it keeps the pages of temporaries
    # and does not fetch them from the system at every iteration.
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
    results: Iterable[Result] = _threaded(solve, parts, threads) if min(threads, len(parts)) > 1 else map(solve, parts)
    if progress:
        from rich.console import Console
        from rich.progress import track

        results = track(results, f"Solving {parts[-1].stop:,} samples", len(parts), console=Console(stderr=True))
    yield from results


def join_chunks(results: Iterator[Result], parts: list[range], recording: bool) -> Result:
    """The whole batch, as ordinary tensors even where a chunk's are inference tensors.

    Without a gradient each chunk is copied into place as it comes, so that no result is held twice.
    """
    if recording or len(parts) == 1:
        return map_tensors(lambda *tensors: torch.cat(tensors), *results)
    first = next(results)
    whole = map_tensors(lambda tensor: tensor.new_empty(parts[-1].stop, *tensor.shape[1:]), first)
    for rows, result in zip(parts, chain([first], results), strict=True):
        places = map_tensors(itemgetter(slice(rows.start, rows.stop)), whole)
        map_tensors(lambda place, part: place.copy_(part.reshape_as(place)), places, result)  # never broadcasts
    return whole
