"""A file becomes labelled blocks of samples, with its time stamps repaired.

    with open_recording(path_or_url, ReadOptions(), storage_options=None) as stream:
        stream.channels, stream.units    # tuples of str; a unit that the file does not state is ""
        stream.absolute                  # True: ns since 1970 (datetime64[ns]); False: elapsed ns (timedelta64[ns])
        stream.sensors                   # a label for each channel, equal for those that share their time stamps
        stream.sensor_range              # {channel: [low, high]}, where a header states it
        stream.has_subjects              # True for a long table with a subject column
        for block in stream:             # one pass; never the whole recording in memory
            block.subject                # str in a long table, otherwise None
            block.time                   # int64 (n,), n >= 1, strictly increasing across a subject's blocks
            block.values                 # float64 (n, channel); NaN is missing, and nothing is infinite
            block.restart                # True: discard all that you hold of this subject; it starts again here
        stream.attributes(subject)       # after the last block; `subject` is None unless has_subjects

Blocks of different subjects may interleave. `restart` comes at most once for a subject, when its rows turn out not to
be in time order; the sorted data then follow from their beginning. A stream yields at least one block or raises.
Whatever is wrong with the input raises `InputError`, at opening or while iterating, and the message names the file.

A list of sources, or a file whose sensors have clocks of their own, gives one recording on the union of the time
stamps, with NaN where a channel has no sample.

The attributes are JSON-ready: `format` (str), `rows` (in the file), `samples` (after repair), `sample_rate` (measured,
in Hz; None for one sample), `nominal_rate` (as stated, or None), `time_zone` ("UTC" when absolute times are UTC; None
when they are an unknown local clock or elapsed), `utc_offset` (as the file states it, or None), `gaps` (count),
`longest_gap_s`, `lost` (the share of the samples that the file lacks, as a mean over the channels), `repairs` ({name:
count}, only those that were made) and `warnings` (list of sentences). Only where they apply, there are also
`channel_lost` ({channel: share}, if they differ), `sensor_range`, `left_out` (numeric columns that were not read),
`held_channels` ({channel: rows to a sample}), `channel_rates` (of a union), `local_zone` (the option
`time_zone`), `idle` ("keep", if that option says so) and `long_gaps` ("idle sleep", where the format tells of it).

The way of a file: `formats` makes tables of it; `rows` finds their subjects, clocks (`time`) and channels (`columns`);
`repair` puts each subject's rows in order; `join` merges several clocks; `stream` drives all that.
"""

import lazy_loader

# The command line needs the options at once, and pandas, pyarrow and xarray only later.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
