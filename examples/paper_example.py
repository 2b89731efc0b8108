"""The paper's 16-point example: its table 1 and its figure 3."""

import argparse
import math

import torch

from shm_torch import SupportingHyperplaneLayer
from shm_torch.plotting import plot_supporting_hyperplanes

# Appendix A of the paper: x1, x2, y1, y2, d.
ROWS = [
    [-7.94, -2.94, -10.17, -0.92, -1],
    [-8.05, 2.09, 9.93, 0.97, 1],
    [-6.12, -4.17, -12.18, -2.13, -1],
    [-6.1, 3.18, 11.02, 2.08, 1],
    [-4.85, -2.04, -13.18, -2.96, -1],
    [-4.13, 5.13, 8.2, 2.86, 1],
    [-2.81, -2.14, -9.04, -4.05, -1],
    [-2.97, 6.13, 6.88, 3.8, 1],
    [-2.09, -1.0, -0.89, -10.88, -1],
    [-1.11, 4.8, 0.83, 7.87, 1],
    [1.05, -0.94, -2.11, -12.07, -1],
    [-0.1, 4.18, 1.87, 9.1, 1],
    [2.84, 0.11, -3.03, -12.99, -1],
    [1.1, 3.04, 2.88, 10.04, 1],
    [4.15, 1.07, -3.93, -14.04, -1],
    [3.11, 3.11, 4.11, 10.88, 1],
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--figure", default="supporting_hyperplanes.png")
args = parser.parse_args()

data = torch.tensor(ROWS, dtype=torch.float64, device=args.device)
x, y, d = data[:, :2], data[:, 2:4], data[:, 4]

# The paper's script leaves out the bias, so its printed numbers are those of fit_bias=False.
printed = SupportingHyperplaneLayer(C=math.inf, gate="paper", fit_bias=False).solve(x, y, d)
stated = SupportingHyperplaneLayer(C=math.inf, gate="paper").solve(x, y, d)

print(f"{'':7}{'as printed':>20}{'with the bias':>20}")
print(f"{'i':>3}{'d':>4}" + f"{'alpha':>11}{'h':>9}" * 2)
columns = torch.stack([d, printed.alpha, printed(x, y), stated.alpha, stated(x, y)], 1)
for i, row in enumerate(columns.tolist(), 1):
    print("{:3}{:+4.0f}{:11.4f}{:9.4f}{:11.4f}{:9.4f}".format(i, *row))

ax = plot_supporting_hyperplanes(printed, x, y, d)
ax.figure.savefig(args.figure, dpi=120, bbox_inches="tight")
print(f"Saved {args.figure}")
