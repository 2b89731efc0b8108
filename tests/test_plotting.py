import matplotlib
import numpy as np
import pytest
import torch
from heads import experts
from helpers import close, make_data
from matplotlib.figure import Figure

from shm_torch import Explanation, SHMHead, SupportingHyperplaneLayer
from shm_torch.plotting import plot_supporting_hyperplanes, plot_trust_map, plot_weights_over_time

matplotlib.use("Agg")


def test_each_segment_lies_on_its_rows_plane():
    x, y, d = make_data("cpu")
    layer, ax = SupportingHyperplaneLayer(gate_strength=1.0).fit(x, y, d), Figure().subplots()
    assert plot_supporting_hyperplanes(layer, x, y, d, ax) is ax
    alpha = layer.solution.alpha
    assert len(ax.lines) == ((alpha > 0) & (alpha < 1)).sum() > 0
    for line in ax.lines:
        ends = line.get_xydata()
        row = np.abs(y.numpy() - ends.mean(0)).sum(1).argmin()
        close(layer(x[[row, row]], ends), d[row].item())


def test_the_trust_map_colours_the_heaviest_model():
    points = np.random.default_rng(0).normal(size=(50, 2))
    weights = np.stack([-points[:, 0], points[:, 0]], 1)
    ax = plot_trust_map(Explanation(["left", "right"], weights, weights, np.zeros(50)), points)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["left", "right"]
    close(ax.collections[1].get_offsets().data, points[points[:, 0] > 0])


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("temperatures", [(1, 1), (4, 1), (1, 4)])
def test_the_trust_map_does_not_favour_timid_logits(count, temperatures):
    x, scores, labels = experts(1500, count)
    scores = scores / torch.tensor(temperatures)[:, None]
    explanation = SHMHead().fit(x, scores, labels).explain(x, scores)
    first, second = plot_trust_map(explanation, x, Figure().subplots()).collections
    inside = [np.square(each.get_offsets().data).sum(1) < 1.4 for each in (first, second)]
    assert inside[0].sum() + (~inside[1]).sum() > 0.85 * 1500


@pytest.mark.parametrize("classes", [(), (3,)])
def test_weights_over_time_are_each_times_means(classes):
    def explanation(*rows):
        weights = torch.tensor(rows).view(len(rows), *[1] * len(classes), 3)
        weights = weights.expand(len(rows), *classes, 3)
        return Explanation(["a", "pruned", "b"], weights, weights, weights[..., 0])

    late, early = explanation([1.0, 0, 0], [0.5, 0, 0.5]), explanation([0.0, 0, 1])
    days = np.array(["2024-03-01", "2024-01-01"], dtype="datetime64[D]")
    for time in (days, days[[0, 0, 1]]):
        a, b = plot_weights_over_time([late, early], time, Figure().subplots()).lines
        assert (a.get_label(), b.get_label(), list(a.get_xdata())) == ("a", "b", list(days[::-1]))
        close(np.stack([a.get_ydata(), b.get_ydata()]), np.array([[0, 0.75], [1, 0.25]]))
    with pytest.raises(ValueError, match="each of their 2 rows"):
        plot_weights_over_time(late, [1, 2, 3])


def test_wrong_shapes():
    x, y, d = make_data("cpu", outputs=3)
    layer = SupportingHyperplaneLayer().fit(x, y, d)
    with pytest.raises(ValueError, match="two base outputs"):
        plot_supporting_hyperplanes(layer, x, y, d)
    with pytest.raises(ValueError, match="Pick two columns"):
        plot_trust_map(layer.explain(x, y), x)
