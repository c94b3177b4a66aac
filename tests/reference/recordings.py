"""Writers of small recordings, from each format's description."""

import json
import struct

import numpy as np
import scipy.io


def write_edf(path, signals, seconds, starts=None, notes=(), units=None):
    """Records of one second with a gain of 1. `starts` times them, and `notes` are `(onset, duration, text)`."""
    width = 3 if path.suffix == ".bdf" else 2
    rows = [np.asarray(values, "<i4").reshape(seconds, -1) for values in signals.values()]
    columns = [row.view("u1").reshape(seconds, -1, 4)[..., :width].reshape(seconds, -1) for row in rows]
    names = list(signals)
    if starts is not None:
        texts = [f"+{start}\x14\x14\0" for start in starts]
        texts[0] += "".join(f"+{onset}\x15{duration}\x14{text}\x14\0" for onset, duration, text in notes)
        columns.append(np.array([list(text.encode().ljust(240, b"\0")) for text in texts], "u1"))
        names.append("EDF Annotations")
    top = 2 ** (8 * width - 1)
    kind = "" if starts is None else "EDF+D"
    general = [("X", 80), ("X", 80), ("01.01.21", 8), ("00.00.00", 8), (256 * (len(names) + 1), 8), (kind, 44)]
    general += [(seconds, 8), (1, 8), (len(names), 4)]
    each = [
        [name, "", (units or {}).get(name, "uV"), -top, top - 1, -top, top - 1, "", column.shape[1] // width, ""]
        for name, column in zip(names, columns, strict=True)
    ]
    sizes = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    fields = general + [(signal[at], size) for at, size in enumerate(sizes) for signal in each]
    header = "".join(str(value).ljust(size) for value, size in fields).encode()
    path.write_bytes((b"0       " if width == 2 else b"\xffBIOSEMI") + header + np.hstack(columns).tobytes())
    return path


def write_brainvision(path, values, markers):
    """Microvolts at 100 Hz."""
    values.astype("<f4").tofile(path.with_suffix(".eeg"))
    common = f"[Common Infos]\nDataFile={path.stem}.eeg\n"
    lines = "".join(f"Mk{number}={marker}\n" for number, marker in enumerate(markers, 1))
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n{lines}"
    )
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={values.shape[1]}\nSamplingInterval=10000\n[Binary Infos]\n"
        "BinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n"
        + "".join(f"Ch{at + 1}=E{at},,1,uV\n" for at in range(values.shape[1]))
    )
    return path


def write_eeglab(path, values, events, xmin=0.0):
    """`(channels, time[, epochs])` at 100 Hz, with events `(type, latency from 1, duration)`."""
    n_channels, n_times, n_epochs = np.atleast_3d(values).shape
    structure = {"data": values, "nbchan": n_channels, "pnts": n_times, "trials": n_epochs, "srate": 100.0}
    structure |= {"xmin": xmin, "xmax": xmin + (n_times - 1) / 100}
    structure["chanlocs"] = np.array([(f"E{at}",) for at in range(n_channels)], [("labels", object)])
    structure["event"] = np.array(events, [(name, object) for name in ("type", "latency", "duration")])
    scipy.io.savemat(path, {"EEG": structure}, appendmat=False)
    return path


def write_egi(path, values, line):
    """EGI's simple binary: microvolts at 100 Hz, and one line of events named DIN1."""
    header = struct.pack(
        ">i6hi5hih4s", 4, 2021, 1, 1, 0, 0, 0, 0, 100, values.shape[1], 1, 0, 0, len(values), 1, b"DIN1"
    )
    path.write_bytes(header + np.column_stack([values, line]).astype(">f4").tobytes())
    return path


def write_xdf(path, streams):
    """Each stream is `(name, type, rate, channels as (label, type), stamps, rows)`."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, channels, stamps, rows) in enumerate(streams, 1):
        is_text = isinstance(rows[0], str)
        described = "".join(
            f"<channel><label>{label}</label><type>{own}</type><unit>microvolts</unit></channel>"
            for label, own in channels
        )
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(channels)}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if is_text else 'double64'}"
            f"</channel_format><desc><channels>{described}</channels></desc></info>"
        )
        samples = b"".join(
            struct.pack("<Bd", 8, stamp) + (bytes([1, len(row)]) + row.encode() if is_text else row.tobytes())
            for stamp, row in zip(stamps, rows, strict=True)
        )
        stream = struct.pack("<I", number)
        content += chunk(2, stream + header.encode()) + chunk(3, stream + struct.pack("<BI", 4, len(rows)) + samples)
        content += chunk(6, stream + b"<info><sample_count>0</sample_count></info>")
    path.write_bytes(content)
    return path


def write_spikeglx(folder, counts, word, run=0):
    """A National Instruments stream at 1 kHz that began 2 s into the session, with a range of 5 V and a gain of 200."""
    path = folder / f"run_g{run}_t0.nidq.meta"
    width = counts.shape[1]
    np.column_stack([counts, word]).astype("<i2").tofile(path.with_suffix(".bin"))
    names = "".join(f"(MN{at}C0;{at}:{at})" for at in range(width)) + f"(XD0;{width}:{width})"
    settings = {
        **{"typeThis": "nidq", "fileName": path.with_suffix(".bin").name, "nSavedChans": width + 1},
        **{"fileSizeBytes": 2 * len(counts) * (width + 1), "firstSample": 2000, "niSampRate": 1000},
        **{"fileCreateTime": "2021-01-01T00:00:00", "snsMnMaXaDw": f"{width},0,0,1", "niXDChans1": "0"},
        **{"niMNGain": 200, "niMAGain": 1, "niAiRangeMax": 5, "~snsChanMap": f"({width},0,1,0,1){names}"},
    }
    path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    return path


def write_neuropixels(folder, counts):
    """The action-potential band of a 1.0 probe, with a range of 0.6 V and a gain of 500, and its sync word."""
    path = folder / "run_g0_t0.imec0.ap.meta"
    width = counts.shape[1]
    np.column_stack([counts, np.zeros(len(counts))]).astype("<i2").tofile(path.with_suffix(".bin"))
    names = "".join(f"(AP{at};{at}:{at})" for at in range(width)) + "(SY0;768:768)"
    settings = {
        **{"typeThis": "imec", "fileName": path.with_suffix(".bin").name, "nSavedChans": width + 1},
        **{"fileSizeBytes": 2 * len(counts) * (width + 1), "firstSample": 2000, "imSampRate": 1000},
        **{"fileCreateTime": "2021-01-01T00:00:00", "snsApLfSy": f"{width},0,1", "imAiRangeMax": 0.6},
        **{"imDatPrb_pn": "NP1000", "imDatPrb_slot": 2, "imDatPrb_port": 1, "~snsChanMap": f"(384,384,1){names}"},
        "~imroTbl": "(0,384)" + "".join(f"({at} 0 0 500 250 1)" for at in range(width)),
    }
    path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    return path


def write_persyst(path, counts, times, comments):
    """Microvolts at 100 Hz. `times` gives the seconds since midnight by sample, and `comments` a text by its onset."""
    counts.astype("<i2").tofile(path.with_suffix(".dat"))
    sections = {
        "FileInfo": [
            *(f"File={path.stem}.dat", "FileType=Interleaved", "SamplingRate=100", "HeaderLength=0", "Calibration=1"),
            *(f"WaveformCount={counts.shape[1]}", "DataType=0"),
        ],
        "Patient": ["Sex=m", "Hand=r", "BirthDate=01/01/99", "TestDate=01/01/2021", "TestTime=23:59:50"],
        "ChannelMap": [f"E{at}={at + 1}" for at in range(counts.shape[1])],
        "Comments": [f"{onset},0,0,65536,{text}" for onset, text in comments.items()],
        "SampleTimes": [f"{sample}={time}" for sample, time in times.items()],
    }
    path.write_text("".join(f"[{name}]\n" + "\n".join(lines) + "\n\n" for name, lines in sections.items()))
    return path


def write_continuous(folder, counts, stamps, rise):
    """Open Ephys's first format at 1 kHz: a file for each channel, in records of 1,024 samples, and one TTL pulse."""
    header = "header.version = 0.4;header.date_created = '1-Jan-2021';header.sampleRate = 1000;header.bitVolts = 0.195;"
    start = header.encode().ljust(1024)
    for at, column in enumerate(counts.T):
        records = [
            struct.pack("<q2H", stamp, 1024, 0) + samples.astype(">i2").tobytes() + bytes([*range(9), 255])
            for stamp, samples in zip(stamps, column.reshape(-1, 1024), strict=True)
        ]
        (folder / f"100_CH{at + 1}.continuous").write_bytes(start + b"".join(records))
    edges = [struct.pack("<qh4BH", stamp, 0, 3, 100, level, 2, 0) for stamp, level in ((rise, 1), (rise + 5, 0))]
    (folder / "all_channels.events").write_bytes(start + b"".join(edges))
    return folder / "100_CH1.continuous"


def write_open_ephys(folder, counts, rises, skipped=0, offset=0.0):
    """The binary format at 1 kHz from sample 5,000, in steps of 0.195 µV. The last channel is an analogue input.

    `skipped` samples are lost before the 100th, and the streams' shared clock is `offset` seconds ahead.
    """
    root = folder / "Record Node 1" / "experiment1" / "recording1"
    signal, events = root / "continuous" / "Board-1.A", root / "events" / "Board-1.A" / "TTL"
    signal.mkdir(parents=True)
    events.mkdir(parents=True)
    counts.astype("<i2").tofile(signal / "continuous.dat")
    numbers = 5000 + np.arange(len(counts)) + skipped * (np.arange(len(counts)) >= 100)
    for place, own in ((signal, numbers), (events, numbers[np.ravel([[rise, rise + 5] for rise in rises])])):
        np.save(place / "sample_numbers.npy", own)
        np.save(place / "timestamps.npy", own / 1000 + offset)
    np.save(events / "states.npy", [3, -3] * len(rises))
    names = [*(f"CH{at + 1}" for at in range(counts.shape[1] - 1)), "ADC1"]
    channels = [{"channel_name": name, "bit_volts": 0.195, "units": "uV"} for name in names]
    description = {
        "GUI version": "0.6.7",
        "continuous": [{"folder_name": "Board-1.A/", "sample_rate": 1000.0, "channels": channels}],
        "events": [{"folder_name": "Board-1.A/TTL/", "channel_name": "TTL", "sample_rate": 1000.0}],
    }
    (root / "structure.oebin").write_text(json.dumps(description))
    return root / "structure.oebin"


def write_intan(path, counts, line):
    """RHD 1.0 at 1 kHz, in steps of 0.195 µV, with one digital input."""

    def text(words):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    def channel(name, order, kind):
        return 2 * text(name) + struct.pack("<10h2f", order, order, kind, 1, order, *[0] * 7)

    width = counts.shape[1]
    content = struct.pack("<I2hfh6fh2f", 0xC6912702, 1, 0, 1000, *[0] * 10) + 3 * text("-") + struct.pack("<h", 1)
    content += text("Port A") + text("A") + struct.pack("<3h", 1, width + 1, width)
    content += b"".join(channel(f"A-00{at}", at, 0) for at in range(width)) + channel("DIN-00", 0, 4)
    for start in range(0, len(counts), 60):
        content += np.arange(start, start + 60, dtype="<u4").tobytes()
        content += (counts[start : start + 60].T + 32768).astype("<u2").tobytes()
        content += line[start : start + 60].astype("<u2").tobytes()
    path.write_bytes(content)
    return path


def write_plexon(path, spikes, events, seconds, signal=()):
    """One sorted unit for each list of spike times, and one channel of events, on a clock of 40 kHz.

    `signal` holds the `(time, counts)` of each block of one channel at 1 kHz, in steps of 1 µV.
    """
    from neo.rawio import plexonrawio as plx

    def record(layout, **values):
        item = np.zeros(1, layout)
        for name, value in values.items():
            item[name] = value
        return item.tobytes()

    sizes = {"NumDSPChannels": 1, "NumEventChannels": 1, "NumPointsWave": 4, "LastTimestamp": 40_000 * seconds}
    scales = {"BitsPerSpikeSample": 12, "SpikeMaxMagnitudeMV": 3000, "SpikePreAmpGain": 1000, "WaveformFreq": 40_000}
    sizes["NumSlowChannels"] = int(bool(signal))
    scales["SlowMaxMagnitudeMV"] = 2048
    date = {"Year": 2021, "Month": 1, "Day": 1}
    content = record(
        plx.GlobalHeader, MagicNumber=0x58454C50, Version=106, ADFrequency=40_000, **sizes, **scales, **date
    )
    content += record(plx.DspChannelHeader, Name="sig001", Channel=1, Gain=1)
    content += record(plx.EventChannelHeader, Name="reward", Channel=1)
    if signal:
        content += record(plx.SlowChannelHeader, Name="FP01", ADFreq=1000, Gain=1, PreampGain=1000, Enabled=1)
    for time, counts in signal:
        shape = {"NumberOfWaveforms": 1, "NumberOfWordsInWaveform": len(counts)}
        content += record(plx.DataBlockHeader, Type=5, TimeStamp=round(40_000 * time), **shape)
        content += counts.astype("<i2").tobytes()
    blocks = [(time, 1, unit) for unit, times in enumerate(spikes, 1) for time in times]
    for time, kind, unit in sorted([*blocks, *((time, 4, 0) for time in events)]):
        content += record(plx.DataBlockHeader, Type=kind, TimeStamp=round(40_000 * time), Channel=1, Unit=unit)
    path.write_bytes(content)
    return path


def write_nev(path, spikes, codes):
    """Blackrock's events, version 2.3, on a clock of 30 kHz: `(time, unit)` on electrode 1, and `(time, code)`."""
    packets = [(time, struct.pack("<HBB", 1, unit, 0)) for time, unit in spikes]
    packets += [(time, struct.pack("<HBBH", 0, 1, 0, code)) for time, code in codes]
    electrode = b"NEUEVWAV" + struct.pack("<HBBHHhhBBH8x", 1, 1, 1, 250, 0, 0, 0, 2, 2, 48)
    header = b"NEURALEV" + struct.pack(
        "<BBH4I8H32x256xI", 2, 3, 1, 368, 104, 30_000, 30_000, 2021, 1, 5, 1, *[0] * 4, 1
    )
    body = b"".join(
        (struct.pack("<I", round(30_000 * time)) + rest).ljust(104, b"\0") for time, rest in sorted(packets)
    )
    path.write_bytes(header + electrode + body)
    return path
