"""The thresholds of a rest and of the knee. Use the first of each, unless a reason below applies."""

# A current is a rest if it would take longer than this to empty the cell.
RESTING_HOURS = 30
# The test for past empty needs a discharge, and an OCV test at C/30 or slower still runs down the knee.
PAST_EMPTY_RESTING_HOURS = 100
# A fit judges raw readings, before it has found the sensor's offset, which may be this large.
RAW_RESTING_C_RATE = 0.05
# Once that offset is gone, the regression must weigh an OCV test at C/20 or C/30 as a load.
REGRESSION_RESTING_C_RATE = 0.02
# A fit skips the start of a segment only if the load there is enough to have left much voltage in the pairs.
OPENING_RESTING_C_RATE = 0.1
# The voltage may climb back up the knee under a light load too. This is no sharp limit: it halves that climb.
REBOUND_RESTING_C_RATE = 0.1

# Below this SOC the OCV falls away to empty. It is the knee's whole reach, up which a rest may climb back.
KNEE_SOC = 0.2
# A low voltage is masked as past empty only on the steep half; higher up, it shows that the estimate is wrong.
PAST_EMPTY_KNEE_SOC = 0.1
# Where no fitted log reached, a string's cells distrust the OCV from at most this SOC down, fully after as much again.
# The distrust blunts the alarm of a low cell, so it covers only the last fall.
UNFITTED_KNEE_SOC = 0.05
# A fit seeks the knee before it knows where SOC 0 is, so this is a share of the range of SOC that its logs cover.
KNEE_SHARE_OF_RANGE = 0.07
# The regression takes the OCV's usual slope above this percentile of its rows' SOC, which leaves rows in any log.
KNEE_PERCENTILE = 15
# Some chemistries also have a knee at full, within this share of a discharge.
TOP_KNEE_SHARE = 0.05
