"""Matching pursuit as the coder of an autoencoder."""

from bench.cases.matching_pursuit import MpAutoencoder
from bench.race import Race, Target, each

TRAINING = MpAutoencoder(4096, 32, 4096, trains=True)
CODING = MpAutoencoder(16384, 32, 4096)


@each(
    Race(TRAINING, "on_residual", Target(8), once=True),
    Race(TRAINING, "tuned"),
    Race(CODING, "on_residual", Target(8), once=True),
    Race(CODING, "tuned", once=True),
)
def test_matching_pursuit(run, race):
    row = run(race)
    if race.case.trains and row["peak_bytes"] is not None:
        assert row["peak_bytes"] < row["peer_peak_bytes"]
