from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from torchlcg.portfolio import plots
from torchlcg.portfolio.export import write_weights

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Calls a plot, checks that it wrote a picture, and gives its axes."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *both: (figures.append(both[0]), save(*both)))

    def call(plot, *arguments, **options):
        plot(tmp_path / "plot.png", *arguments, **options)
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
        return figures[-1].axes[0]

    return call


def test_weights_file_keeps_values_and_disarms_formulas(tmp_path):
    formulas = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1"]
    plain = ['a,"b"', "Nestlé", "BRK-B", "x;=1"]
    weights = np.random.default_rng(0).dirichlet(np.ones(9))
    write_weights(tmp_path / "w.csv", weights, formulas + plain)
    table = pd.read_csv(tmp_path / "w.csv", converters={"weight": float})
    assert list(table.asset) == [f"'{name}" for name in formulas] + plain
    assert list(table.weight) == list(weights)
    assert '"x;=1"' in (tmp_path / "w.csv").read_text("utf-8")


def test_a_failed_plot_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_disk(figure, path):
        path.write_text("half")
        raise OSError("no space left")

    (path := tmp_path / "plot.png").write_text("earlier")
    monkeypatch.setattr(Figure, "savefig", fill_disk)
    with pytest.raises(OSError):
        plots.plot_weights(path, [1.0], ["A"])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_weights_are_sorted_and_names_are_not_mathematics(draw):
    axes = draw(plots.plot_weights, [0.3, 0, 0.7], [r"$\oops{$", "B", "トヨタ"])
    assert [bar.get_width() for bar in axes.patches] == [0.7, 0.3]
    assert axes.get_yticklabels()[0].get_text() == "トヨタ"


def test_many_weights_still_sum_to_one(draw):
    axes = draw(plots.plot_weights, np.full(500, 0.002), list(map(str, range(500))))
    assert len(axes.patches) == 40
    assert sum(bar.get_width() for bar in axes.patches) == pytest.approx(1)


def test_growth_compounds_and_marks_the_split(draw):
    axes = draw(plots.plot_wealth, [0.1, -0.5], [0.2, 0], [0, 0.2], train_rows=1)
    expected = [[1, 1.1, 0.55], [1, 1.2, 1.2], [1, 1, 1.2]]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], expected)
    assert axes.patches[0].get_x() == 1


@pytest.mark.parametrize("gain", [0, -1.5, 900, 1e200])
@pytest.mark.parametrize("periods", [1, 60])
def test_growth_of_extreme_returns(draw, gain, periods):
    dates = [datetime(1960 + year, 1, 1) for year in range(periods)]
    axes = draw(plots.plot_wealth, *np.full((2, periods), float(gain)), dates=dates)
    assert [line.get_label() for line in axes.lines] == ["Portfolio", "Equal weight"]


@pytest.mark.parametrize(
    ("losses", "tail", "chances", "var", "cvar"),
    [
        (range(1, 11), 0.25, None, 8, 9.2),
        (range(1, 11), 1, None, 1, 5.5),
        ([1, 2, 3], 0.2, [8, 1, 1], 2, 2.5),
        ([0, 0], 0.1, None, 0, 0),
    ],
)
def test_loss_tail_marks_var_and_cvar(draw, losses, tail, chances, var, cvar):
    axes = draw(plots.plot_loss_tail, losses, tail, chances)
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([var, cvar])
    assert sum(bar.get_height() for bar in axes.containers[1]) == pytest.approx(tail)


def test_convergence_leaves_out_what_is_not_finite(draw):
    axes = draw(plots.plot_convergence, [1, 2], [5, 4], [-np.inf, 3])
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[1, 5], [2, 4]], [[2, 3]]]
    assert not draw(plots.plot_convergence, [], [], []).lines
