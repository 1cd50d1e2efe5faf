#!/usr/bin/env bash
# Install the package and fit the Kalman estimator to six Indonesian villages in one batch.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
setup

python - <<'PYTHON'
import torchfrontier as tfr

farms = tfr.datasets.load("rice_farms")
formula = "log(goutput) ~ log(size) + log(totlabor) + log(seed) + log(urea)"
villages = tfr.fit(formula, farms, entity="id", time="season", by="region", model="kalman")
print(villages.summary(), villages.efficiency().head(6).round(3).to_string(index=False), sep="\n\n")
PYTHON
