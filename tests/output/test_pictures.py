"""What the pictures of results show."""

from itertools import combinations

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.quiver import Quiver

import pdeopt
from pdeopt.output.field import Field
from pdeopt.output.pictures import sampling
from pdeopt.output.pictures.convergence import draw_history
from pdeopt.output.pictures.plot import draw
from pdeopt.output.step import Step
from testbed.ranks import on_one_rank, owned
from tests.cases import CASES, numbers
from tests.helpers import COMM, highest, points_of, poisson


def field(mesh, formula, element=("Lagrange", 1), where=None, name="f", title="f", **kind):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    size = function.function_space.dofmap.index_map_bs
    support = None if where is None else np.repeat(where(points_of(function)), size)
    return Field(name, title, function, support, **kind)


def panels(figure):
    """The axes without the colour bars; none on the ranks that have no figure."""
    assert (figure is None) == (COMM.rank > 0)
    return [axes for axes in figure.axes if axes.get_title()] if figure else []


def pixels(axes):
    """The coordinates of the pixels' centres, and their values with NaN outside."""
    values = axes.images[0].get_array().filled(np.nan)
    left, right, bottom, top = axes.images[0].get_extent()
    rows, columns = ((np.arange(count) + 0.5) / count for count in values.shape)
    return *np.meshgrid(left + (right - left) * columns, bottom + (top - bottom) * rows), values


def segments(axes):
    return axes.lines[0].get_xydata().reshape(-1, 3, 2)[:, :2]


def tick_labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def assert_nothing_overlaps_or_is_clipped(figure):
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [axes.get_tightbbox(renderer) for axes in figure.axes]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    boxes = [box for box, axes in zip(boxes, figure.axes, strict=True) if axes.get_title()]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def ring(sectors=8):
    """1 < r < 2 in quadratic quadrilaterals."""
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    across, along = np.rint(2 * element.basix_element.points.T).astype(np.int64)
    cells = 3 * ((2 * np.arange(sectors)[:, None] + along) % (2 * sectors)) + across
    angle, radius = np.divmod(np.arange(6 * sectors), 3)
    z = (1 + radius / 2) * np.exp(1j * np.pi * angle / sectors)
    own = slice(None if COMM.rank == 0 else 0)
    x = np.column_stack([z.real, z.imag])
    return meshes.create_mesh(COMM, cells[own], ufl.Mesh(element), x[own])


@pytest.mark.parametrize(
    "name", ["interval", "neumann_control", "hexahedra", "five_heaters", "stokes"]
)
def test_every_kind_of_field_is_saved_and_drawn(name, shared_path):
    result = pdeopt.solve(CASES[name](COMM))
    result.save(shared_path)
    with rc_context({"savefig.dpi": 30}):
        figure = result.plot(shared_path / "picture.png")
    assert (shared_path / "picture.png").read_bytes().startswith(b"\x89PNG")
    if shown := panels(figure):
        subjects = [axes.get_title().split()[0].strip(",") for axes in shown]
        assert subjects[-4:] == ["state", "control", "active", "multiplier"]


def test_the_picture_shows_the_state():
    result = pdeopt.solve(
        poisson(pdeopt.unit_square(8), lambda y, u, x: [pdeopt.Bounds(u, -20.0, 5.0)])
    )
    figure, peak = result.plot(), highest(owned(result.state))
    if COMM.rank == 0:
        assert figure.axes[0].images[0].get_array().max() == pytest.approx(peak, rel=1e-2)


@pytest.mark.parametrize("cell", [meshes.CellType.triangle, meshes.CellType.quadrilateral])
def test_a_long_domain_has_exact_values_and_true_aspect(cell):
    mesh = meshes.create_rectangle(COMM, [(-5, 1), (15, 2)], (7, 3), cell)
    for axes in panels(draw([field(mesh, lambda x: x[0] * x[1] ** 2, ("Lagrange", 3))])):
        x, y, values = pixels(axes)
        assert np.abs(values - x * y**2).max() < 1e-3
        assert axes.bbox.width / axes.bbox.height == pytest.approx(20)
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")


def test_curved_cells_around_a_hole():
    for axes in panels(draw([field(ring(), lambda x: x[0], ("Lagrange", 2))])):
        x, y, values = pixels(axes)
        depth = 0.5 - np.abs(np.hypot(x, y) - 1.5)
        assert np.abs(values - x)[depth > 0.01].max() < 2e-3
        assert np.isnan(values[depth < -0.01]).all()
        assert np.abs(np.abs(np.linalg.norm(segments(axes), axis=2) - 1.5) - 0.5).max() < 3e-3


def test_vectors_show_magnitude_and_direction():
    mesh = pdeopt.unit_square(3).mesh
    flow = field(mesh, lambda x: np.array([-x[1], x[0]]), ("Lagrange", 1, (2,)), title="flow")
    for axes in panels(draw([flow])):
        x, y, values = pixels(axes)
        assert axes.get_title() == "flow, magnitude"
        assert np.abs(values - np.hypot(x, y)).max() < 1e-4
        (arrows,) = (artist for artist in axes.collections if isinstance(artist, Quiver))
        tangents = np.array([-arrows.Y, arrows.X]) / np.hypot(arrows.X, arrows.Y)
        assert np.allclose([arrows.U, arrows.V], tangents, atol=1e-3)


def test_a_control_on_a_part_lies_in_the_outline():
    control = field(pdeopt.unit_square(4).mesh, lambda x: x[1], where=lambda x: x[0] < 0.51)
    for axes in panels(draw([control])):
        x, _, values = pixels(axes)
        assert np.array_equal(np.isfinite(values), x < 0.5)
        assert np.linalg.norm(np.diff(segments(axes), axis=1), axis=2).sum() == pytest.approx(4)


@pytest.mark.parametrize(("degree", "reach", "error"), [(1, 1e-9, 1e-12), (0, 0.1, 0.17)])
def test_a_boundary_control_colours_its_side_alone(degree, reach, error):
    element = ("Lagrange", 1) if degree else ("DG", 0)
    mesh = pdeopt.unit_square(4).mesh
    control = field(mesh, lambda x: x[1], element, lambda x: x[0] < reach, on_facets=True)
    for axes in panels(draw([control])):
        strokes = np.array(axes.collections[0].get_segments())
        assert np.abs(strokes[..., 0]).max() < 1e-12
        assert np.ptp(strokes[..., 1], axis=1).sum() == pytest.approx(1)
        assert np.abs(axes.collections[0].get_array() - strokes[..., 1].mean(axis=1)).max() < error


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_slice_passes_through_the_peak_and_says_where(cell):
    mesh = pdeopt.unit_cube(4, cell=cell).mesh
    hill = field(mesh, lambda x: x[0] + 2 * x[1] + 9 - 8 * np.abs(x[2] - 0.25))
    for axes in panels(draw([hill], show_mesh=True)):
        assert axes.get_title().endswith("slice at z = 0.25")
        if axes.images:
            x, y, values = pixels(axes)
            assert np.abs(values - (x + 2 * y + 9)).max() < 1e-4
        else:
            assert np.allclose(4 * segments(axes), np.rint(8 * segments(axes)) / 2, atol=1e-4)


def test_boundary_controls_in_space():
    mesh = pdeopt.unit_cube(3).mesh
    side = field(mesh, lambda x: x[1] - x[2], where=lambda x: x[0] > 0.99, on_facets=True)
    whole = field(
        mesh, lambda x: x[2], where=lambda x: (abs(x - 0.5) > 0.49).any(0), on_facets=True
    )
    if shown := panels(draw([side, whole])):
        flat, above, below = shown
        y, z, values = pixels(flat)
        assert (flat.get_title(), flat.get_xlabel(), flat.get_ylabel()) == ("f\non x = 1", "y", "z")
        assert np.abs(values - (y - z)).max() < 1e-4
        for axes, seen, hidden in [(above, 1, 0), (below, 0, 1)]:
            values = pixels(axes)[2]
            assert np.isclose(values, seen).mean() > 0.1 > 1e-3 > np.isclose(values, hidden).mean()


def test_a_single_node_stays_visible_between_pixels():
    mesh = pdeopt.unit_square(8).mesh
    mesh.geometry.x[:, :2] = 0.5 + 8 * (mesh.geometry.x[:, :2] - 0.5) ** 5 * 2

    def centre(x):
        return 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9)

    active = field(mesh, centre, is_indicator=True)
    multiplier = field(mesh, lambda x: -7e5 * centre(x), name="multiplier_0")
    for axes, peak in zip(panels(draw([active, multiplier])), [1, -7e5], strict=False):
        (markers,) = axes.collections
        assert np.allclose(markers.get_offsets(), [[0.5, 0.5]], atol=3e-3)
        assert markers.get_array().tolist() == [peak]
        assert markers.norm(peak) in (0, 1)


def test_a_fine_interval_keeps_its_spike_in_few_points():
    mesh = pdeopt.unit_interval(20_000).mesh
    for axes in panels(draw([field(mesh, lambda x: 3.0 * np.isclose(x[0], 0.3))])):
        x, values = axes.lines[0].get_data()
        assert len(x) < 10_000
        assert (x[values.argmax()], values.max()) == pytest.approx((0.3, 3.0), rel=1e-5)


def test_numbers_are_bars():
    powers = numbers(pdeopt.unit_square(2), 3)
    powers.x.array[:] = [2.0, -1.5, 0.0]
    for axes in panels(draw([Field("control", "control", powers)])):
        assert [bar.get_height() for bar in axes.patches] == [2.0, -1.5, 0.0]
        assert [text.get_text() for text in axes.texts] == ["2", "−1.5", "0"]


def test_constants_and_awkward_titles_in_three_panels():
    mesh, title = pdeopt.unit_square(2).mesh, r"coût $\nonsense_{ in $"
    figure = draw(
        [
            field(mesh, lambda x: 0 * x[0], name="multiplier_0", title=title),
            field(mesh, lambda x: 0 * x[0] + 453.15, title="a long title " * 9),
            field(mesh, lambda x: 300 - 1e-6 * x[0]),
        ]
    )
    if shown := panels(figure):
        assert_nothing_overlaps_or_is_clipped(figure)
        assert shown[0].get_title() == title
        for axes, value in zip(shown, [0, 453.15], strict=False):
            bar = axes.images[0].colorbar
            assert bar.norm(value) == pytest.approx(0.5)
            assert tick_labels(bar.ax.yaxis) == [f"{value}\n(constant)"]


def test_the_last_iterate_of_a_failed_solve_may_hold_anything():
    broken = field(pdeopt.unit_square(4).mesh, lambda x: np.where(x[0] > 0.9, np.nan, x[1]))
    for axes in panels(draw([broken])):
        x, _, values = pixels(axes)
        assert np.array_equal(np.isnan(values), x > 0.75)
        assert axes.images[0].get_clim() == pytest.approx((0, 1), abs=2e-3)


def test_the_mesh_shows_each_edge_once_or_else_the_cell_sizes(monkeypatch):
    state = field(pdeopt.unit_square(3).mesh, lambda x: x[0])
    for axes in panels(draw([state], show_mesh=True))[1:]:
        assert (axes.get_title(), len(segments(axes))) == ("mesh of 18 cells", 33)
    monkeypatch.setattr(sampling, "_MOST_CELLS", 10)
    for axes in panels(draw([state], show_mesh=True))[1:]:
        assert np.allclose(pixels(axes)[2], np.sqrt(2) / 3)


@pytest.mark.skipif(COMM.size == 1, reason="compares with one rank")
@pytest.mark.parametrize("make", [pdeopt.unit_square, pdeopt.unit_cube])
def test_the_partition_does_not_show(make):
    def images(comm):
        mesh = make(4, comm=comm).mesh
        steps = field(mesh, lambda x: np.sin(9 * x[0] + 5 * x[1] + x[2]), ("DG", 0))
        active = field(mesh, lambda x: 1.0 * (x.sum(axis=0) > 1.1), is_indicator=True)
        return [pixels(axes)[2] for axes in panels(draw([steps, active]))]

    for alone, shared in zip(on_one_rank(images), images(COMM), strict=False):
        assert np.allclose(alone, shared)


def history(residuals, active):
    rest = dict.fromkeys(["level", "objective", "merit", "violation", "penalty"], 0)
    rest |= {"phase": "", "step_length": 1, "linear_iterations": 0, "linear_solver": ""}
    return [
        Step(iteration=k, residual=r, active=active, **rest) for k, r in enumerate(residuals, 1)
    ]


def test_the_history_runs_on_through_the_levels():
    residuals, sizes = draw_history([history([1, 1e-9], 4), [], history([0.1, 0.0], 9)]).axes
    first, last, zeros = (line.get_xydata().tolist() for line in residuals.lines)
    assert (first, last[0], zeros[0][0]) == ([[1, 1], [2, 1e-9]], [3, 0.1], 4)
    assert residuals.get_yscale() == "log"
    assert [list(line.get_ydata()) for line in sizes.lines] == [[4, 4], [9, 9]]
    assert sorted(tick_labels(residuals.child_axes[0].xaxis)) == ["0", "2"]


def test_the_labels_of_many_levels_keep_apart():
    figure = draw_history([history([0.1] * (k % 3), 2**k) for k in range(30)])
    figure.draw_without_rendering()
    labels = figure.axes[0].child_axes[0].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert "29" in [label.get_text() for label in labels]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_a_history_without_steps_says_so():
    assert draw_history([[]]).axes[0].texts[0].get_text() == "no step was taken"


@pytest.mark.slow
def test_snapshots_on_the_boundary_share_colours_and_a_number_is_active_or_not():
    domain = pdeopt.unit_square(2)
    V, time = fem.functionspace(domain.mesh, ("Lagrange", 1)), pdeopt.Time(domain, 3.0, 3)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c, dx, ds = fem.Constant(domain.mesh, 0.0), domain.dx, domain.ds
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=[u, c],
        time=time,
        objective=y**2 * dx + u**2 * ds + c**2 * dx,
        equation=(time.derivative(y) - c) * v * dx - u * v * ds,
        constraints=[pdeopt.Bounds(c, upper=1e3), pdeopt.Bounds(u, time.t, time.t)],
    )
    figure = pdeopt.solve(problem).plot()
    if COMM.rank == 0:
        panels = {" ".join(axes.get_title().split()): axes for axes in figure.axes}
        for t in (1, 2, 3):
            assert panels[f"control 0, t = {t}"].collections[0].get_clim() == pytest.approx((1, 3))
        (curve,) = (axes for title, axes in panels.items() if "constraint 0" in title)
        assert [label.get_text() for label in curve.get_yticklabels()] == ["inactive", "active"]
