"""Where the samples of a Neo stream lie in time.

Neo closes up the pauses of Plexon and Open Ephys binary files, fills those of .continuous files with zeros, and
misplaces Plexon's blocks when they differ in size. For these three, its own index of the file's records is used, which
has no public name.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.chunks import pieces
from ..data.stretches import Stretch, end_to_end


class Run(NamedTuple):
    """Samples that are stored together. `read(start, stop)` gives their unscaled values."""

    length: int
    parts: list[Stretch]
    read: Callable[[int, int], np.ndarray]


def run_of(reader: Any, suffix: str, segment: int, stream: int) -> Run:
    """One segment of a stream."""
    header = reader.header
    own = np.flatnonzero(header["signal_channels"]["stream_id"] == header["signal_streams"]["id"][stream])
    rate = float(header["signal_channels"]["sampling_rate"][own[0]])
    if suffix == ".plx":
        return _plexon(reader, header["signal_channels"]["id"][own], rate)
    if suffix == ".continuous":
        return _continuous([reader._sigs_memmap[segment][at] for at in own], rate)
    length = int(reader.get_signal_size(0, segment, stream))
    parts = [Stretch(0, length, float(reader.get_signal_t_start(0, segment, stream)))]
    if suffix == ".oebin" and length:
        numbers = _open_ephys_clocks(reader, segment, stream)[0][:length]
        starts = [0]
        for first, piece in pieces(numbers[:, None]):
            starts += (first + np.flatnonzero(np.diff(piece[:, 0], prepend=numbers[max(first - 1, 0)]) > 1)).tolist()
        parts = end_to_end(np.diff([*starts, length]), numbers[starts] / rate)
    return Run(length, parts, lambda start, stop: reader.get_analogsignal_chunk(0, segment, start, stop, stream))


def on_open_ephys_stream(times: np.ndarray, reader: Any, segment: int, stream: int, rate: float) -> np.ndarray:
    """Events are timed by the clock that the streams share, and a stream's samples by its own count."""
    numbers, shared = _open_ephys_clocks(reader, segment, stream)
    if shared is None or not len(shared) or shared[-1] <= shared[0]:
        return times
    nearest = np.minimum(np.searchsorted(shared, times), min(len(shared), len(numbers)) - 1)
    return times + numbers[nearest] / rate - shared[nearest]


def continuous_rises(reader: Any, segment: int) -> list[tuple[int, int]]:
    """The sample number and line, from 1, of each rising TTL edge. Neo gives the falls too, under the same label."""
    rows = reader._events_memmap.get(segment, ())
    rises = (row for row in rows if row["event_type"] == 3 and row["event_id"] == 1)
    return [(int(row["timestamp"]), int(row["chan_id"]) + 1) for row in rises]


def _open_ephys_clocks(reader: Any, segment: int, stream: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The sample numbers and, from version 0.6 on, the seconds. Before it, timestamps.npy held the numbers."""
    streams = reader.header["signal_streams"]
    # A stream of analogue inputs or of the sync line is a slice of another's file.
    stored = list(reader.header["signal_buffers"]["id"]).index(streams["buffer_id"][stream])
    folder = Path(reader._sig_streams[0][segment][stored]["raw_filename"]).parent
    found = [folder / f"{name}.npy" for name in ("sample_numbers", "timestamps")]
    clocks = [np.load(path, mmap_mode="r") for path in found if path.exists()]
    return clocks[0], clocks[1] if len(clocks) > 1 else None


def _joined(sizes: np.ndarray, onsets: np.ndarray, rate: float) -> list[Stretch]:
    """Records, taken together wherever one begins as the last ends."""
    starts = np.flatnonzero(np.concatenate([[True], np.abs(np.diff(onsets) * rate - sizes[:-1]) > 0.5]))
    return end_to_end(np.add.reduceat(sizes, starts), onsets[starts])


def _plexon(reader: Any, channels: np.ndarray, rate: float) -> Run:
    blocks = [reader._data_blocks[5][int(channel)] for channel in channels]
    edges = [np.concatenate([[0], np.cumsum(own["size"] // 2)]) for own in blocks]

    def column(own: np.ndarray, edge: np.ndarray, start: int, stop: int) -> np.ndarray:
        low, high = np.searchsorted(edge, start, "right") - 1, np.searchsorted(edge, stop)
        stored = [reader._memmap[block["pos"] : block["pos"] + block["size"]] for block in own[low:high]]
        return np.concatenate(stored).view("<i2")[start - edge[low] : stop - edge[low]]

    def read(start: int, stop: int) -> np.ndarray:
        return np.column_stack([column(own, edge, start, stop) for own, edge in zip(blocks, edges, strict=True)])

    onsets = blocks[0]["timestamp"] / float(reader._global_ssampling_rate)
    return Run(int(edges[0][-1]), _joined(np.diff(edges[0]), onsets, rate), read)


def _continuous(channels: list[np.ndarray], rate: float) -> Run:
    """Only the records that every channel has are kept."""
    stamps = channels[0]["timestamp"]
    for records in channels[1:]:
        stamps = np.intersect1d(stamps, records["timestamp"])
    places = [np.searchsorted(records["timestamp"], stamps) for records in channels]
    size = channels[0]["samples"].shape[1]

    def read(start: int, stop: int) -> np.ndarray:
        wanted = slice(start // size, -(-stop // size))
        stored = [records["samples"][own[wanted]].ravel() for records, own in zip(channels, places, strict=True)]
        return np.column_stack(stored)[start % size :][: stop - start]

    return Run(size * len(stamps), _joined(np.full(len(stamps), size), stamps / rate, rate), read)
