"""The sums that a shard reports for a set of households. Integers, so order cannot matter."""

from enum import IntEnum

# The scope of a pool's own sums, of its control groups, and the prefix of an activation's.
POOL_SCOPE = "pool"
CONTROL_SCOPE = "control"
ACTIVATION_SCOPE = "activation:"
CONTROL_GROUPS = 128


class Column(IntEnum):
    MEMBERS = 0
    REPORTING = 1  # members with a usable reading
    ESTIMATED = 2  # of those, the ones that the meter hub estimated
    ZEROS = 3  # exactly zero, from a meter that seldom reads so
    REPEATS = 4  # exactly the previous value, from a meter that seldom repeats
    SPIKES = 5  # set aside, and so not reporting
    STRANGERS = 6  # silent, with no history to estimate from
    WH = 7
    USUAL_REPORTING = 8  # what the reporting members usually use at this time of day, in Wh
    USUAL_SILENT = 9
    LEVEL_REPORTING = 10  # their mean absolute reading, a weight that export cannot cancel
    LEVEL_SILENT = 11
    VARIANCE = 12  # of the silent and estimated members' readings at this time of day
    DOUBT = 13  # how far estimates, odd zeros and odd repeats lie below the usual, in Wh
    GROSS = 14  # import plus export, in Wh
    STEPS = 15  # meters that leapt from their previous reading, less those that plunged
