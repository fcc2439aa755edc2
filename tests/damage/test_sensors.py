import pytest

from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.damage.units import one_degree_per_second_in

TWO = [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("names", "units", "sensors"),
    [
        ("hip_x hip_y hip_z wrist_x wrist_y wrist_z", "g g g g g g", TWO),
        ("ax ay az gx gy gz", "1 1 1 1 1 1", TWO),
        ("AccX AccY AccZ GyroX GyroY GyroZ", "1 1 1 1 1 1", TWO),
        ("x1 x2 y1 y2 z1 z2", "g g g g g g", [[0, 2, 4], [1, 3, 5]]),
        ("acc_1 acc_2 acc_3 gyr_1 gyr_2 gyr_3", "1 1 1 1 1 1", TWO),
        ("hip_AP hip_ML hip_V arm_AP arm_ML arm_V", "g g g g g g", TWO),
        ("0 1 2 3 4 5", "m/s^2 m/s² m/s/s deg/s °/s dps", TWO),
        ("gyr_x gyr_y gyr_z", "deg/s deg/s rad/s", [[0, 1], [2]]),
        ("hip_z wrist_z", "g g", [[0], [1]]),
        ("forward side up temperature", "g g g °C", [[0, 1, 2], [3]]),
    ],
)
def test_the_axes_of_a_sensor_differ_only_in_the_axis(names, units, sensors):
    assert sensors_of(names.split(), units.split()) == sensors


def test_unnamed_channels_go_by_their_unit():
    assert sensors_of([""] * 4, ["g", "deg/s", "G", "degrees/sec"]) == [[0, 2], [1, 3]]


def test_angular_rates_are_known_in_any_spelling():
    for unit in ["deg/s", "°/s", "º/s", "dps", "DPS", "deg/sec", "degrees per second", "deg s^-1", "(deg/s)"]:
        assert one_degree_per_second_in(unit) == 1
    assert one_degree_per_second_in("rad s⁻¹") == pytest.approx(0.0174533)
    assert one_degree_per_second_in("deg") is None
