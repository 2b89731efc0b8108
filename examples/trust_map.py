"""Draw which base model the stacker trusts where: the picture in the README.

Three sensors stand in a field. Each reads a hidden class, with more noise the farther away it is.
"""

import argparse

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from shm_torch import SHMStackingClassifier
from shm_torch.plotting import plot_trust_map

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--figure", default="trust_map.png")
args = parser.parse_args()

rng = np.random.default_rng(0)
sensors = np.array([[-0.7, -0.5], [0.7, -0.5], [0.0, 0.7]])
place, labels = rng.uniform(-1, 1, (4000, 2)), rng.integers(0, 2, 4000)
distance = np.linalg.norm(place[:, None] - sensors, axis=2)
readings = 2 * labels[:, None] - 1 + (0.3 + 1.5 * distance**2) * rng.normal(size=distance.shape)
X = np.hstack([readings, place])

models = [
    (
        f"sensor {name}",
        make_pipeline(make_column_transformer(("passthrough", [i])), LogisticRegression()),
    )
    for i, name in enumerate("ABC")
]
stacker = SHMStackingClassifier(models, gate_features=[3, 4], device=args.device)
stacker.fit(X[:3000], labels[:3000])

ax = plot_trust_map(stacker.explain(X[3000:]), place[3000:])
for name, position in zip("ABC", sensors, strict=True):
    ax.text(
        *position, name, ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "white"}
    )
ax.set(
    title="The head learns to ask the nearest sensor", xlabel="east", ylabel="north", aspect="equal"
)
ax.figure.savefig(args.figure, dpi=90, bbox_inches="tight")
print(f"Test accuracy {stacker.score(X[3000:], labels[3000:]):.1%}. Saved {args.figure}")
