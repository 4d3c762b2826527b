"""The sums that a shard reports for a set of households. Integers, so order cannot matter."""

from enum import IntEnum

import numpy as np

from operators.core.arrays import Ints

# Control households are summed in so many groups, so that the sums do not grow with their number.
CONTROL_GROUPS = 128
TOP_PLACE = 100


class Column(IntEnum):
    """Sums are stored, so a column never changes its meaning, and new ones go at the end."""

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
    UNSTARTED = 16  # strangers whose first reading is still to come
    HELD_DOUBT = 17  # the part of DOUBT that is from odd zeros and odd repeats
    AFTER_ZEROS = 18  # how far meters that come back from an odd zero lie above the usual, in Wh
    REPEATED_LOWS = 19  # odd repeats of an export or a trickle
    REPEATED_PEAKS = 20  # odd repeats of a load far above the meter's mean
    PLACE = 21  # among a meter's readings at this time in the week: from -TOP_PLACE to TOP_PLACE
    SET_ASIDE = 22  # silent, since what they sent contradicts what it claims to be
    LEVEL_CONTINUING = 23  # of the members with one measurement for this interval and the last
    LEVEL_SMEARED = 24  # of those with one measurement for a part of both


# Digests cover the columns of format 1, so that a new column changes no stored result's digest.
DIGESTED = slice(Column.STEPS + 1)


def present(sums: Ints) -> Ints:
    """The members that sent a reading, usable or not."""
    return np.asarray(sums[Column.REPORTING] + sums[Column.SPIKES] + sums[Column.SET_ASIDE])
