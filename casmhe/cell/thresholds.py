"""What counts as a rest, and where the knee at empty lies. Use the first of each, unless a reason below applies."""

# A current is a rest if it would take longer than this to empty the cell.
RESTING_HOURS = 30
# Whether the cell is past empty: a slow OCV test draws C/30 or less, and still runs down the knee.
PAST_EMPTY_RESTING_HOURS = 100
# A fit judges raw readings, before it has found the sensor's offset, which may be this large.
RAW_RESTING_C_RATE = 0.05
# Once that offset is gone, the regression must weigh an OCV test at C/20 or C/30 as a load.
REGRESSION_RESTING_C_RATE = 0.02

# Below this SOC the OCV falls away to empty. It is the knee's whole reach, up which a rest may climb back.
KNEE_SOC = 0.2
# A low voltage is masked as past empty only on the steep half; higher up, it shows that the estimate is wrong.
PAST_EMPTY_KNEE_SOC = 0.1
# One cell of a string leaves the others' curve only in the last fall; more would blunt the alarm of a low cell.
UNFITTED_KNEE_SOC = 0.05
# A fit has no SOC yet when it looks for the knee, so this is a share of the range that its logs cover.
KNEE_SHARE_OF_RANGE = 0.07
