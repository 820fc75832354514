"""Refinement studies and sweeps, and their files."""

import csv
import json
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner, pi, sin

import pdeopt
from problems import control_constraints, distributed_control
from tests.helpers import COMM, integrate, unknowns
from tests.marks import costly_among


def smooth(domain, degree=1):
    """With s the first eigenfunction, y = s, u = 2π² s and p = α u."""
    y, u, v, _ = unknowns(domain, ("Lagrange", degree), ("Lagrange", degree))
    dx, target = domain.dx(degree=6), (1 + 4e-2 * pi**4) * solution(domain)["state"]
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + 1e-2 * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - u * v) * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
    )


def solution(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    s = sin(pi * x[0]) * sin(pi * x[1])
    objective = ((4e-2 * np.pi**4) ** 2 + 4e-2 * np.pi**4) / 8
    return {
        "state": s,
        "control": 2 * pi**2 * s,
        "adjoint": 0.02 * pi**2 * s,
        "objective": objective,
    }


@pytest.mark.parametrize("degree", costly_among([1, 2], 2))
def test_the_theoretical_orders(degree):
    build = partial(smooth, degree=degree)
    study = pdeopt.refinement_study(build, pdeopt.unit_square(8 // degree), 2, solution)
    finest = study.rows[-1]
    for block in ("state", "control", "adjoint"):
        assert finest[f"{block}_l2_order"] == pytest.approx(degree + 1, abs=0.06)
        assert finest[f"{block}_h1_order"] == pytest.approx(degree, abs=0.06)
    assert finest["objective_error_order"] == pytest.approx(2 * degree, abs=0.1)
    assert finest["h"] == pytest.approx(degree / 32)
    optimum = solution(pdeopt.unit_square(1))["objective"]
    assert abs(study.extrapolated_objective - optimum) < 0.1 * finest["objective_error"]


def test_errors_against_the_finest_level_approach_the_true_ones(shared_path):
    domain = pdeopt.unit_square(4)
    exact, study = (pdeopt.refinement_study(smooth, domain, 3, known) for known in (solution, None))
    for key in ("state_l2", "control_h1", "h"):
        assert study.rows[0][key] == pytest.approx(exact.rows[0][key], rel=0.03)
    assert study.rows[-1]["state_l2"] is None

    study.save(shared_path)
    rows = list(csv.DictReader((shared_path / "study.csv").read_text().splitlines()))
    assert [int(row["dofs"]) for row in rows] == [25, 81, 289, 1089]
    assert float(rows[1]["state_l2_order"]) == study.rows[1]["state_l2_order"]
    assert json.loads((shared_path / "study.json").read_text())["rows"] == study.rows
    assert "1,089" in str(study)
    assert (shared_path / "study.tex").read_text().count(r"\begin{tabular}") == 3
    if figure := study.plot():
        labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        assert labels == ["state", "control", "adjoint", "slope 2"]


def test_a_boundary_control_s_error_is_taken_on_its_boundary():
    def build(domain):
        y, u, v, _ = unknowns(domain)
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=y**2 * domain.dx + u**2 * domain.ds("top"),
            equation=(inner(grad(y), grad(v)) + y * v) * domain.dx - u * v * domain.ds("top"),
        )

    def wrong(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        return {"control": x[0] * x[1]}

    (row,) = pdeopt.refinement_study(build, pdeopt.unit_square(2), 0, wrong).rows
    assert (row["control_l2"], row["control_h1"]) == pytest.approx(np.sqrt([1 / 3, 4 / 3]))


def test_a_sweep_is_warm_started():
    """Example 3b of Bergounioux, Ito and Kunisch takes 9 steps from the solution for 1e-5."""
    build = partial(control_constraints.build, example="3b")
    study = pdeopt.parameter_study(build, pdeopt.unit_square(51), "alpha", np.array([1e-5, 1e-10]))
    assert study.rows[1]["objective"] == pytest.approx(0.0579506126, abs=1e-9)
    assert study.rows[1]["iterations"] <= 9


def test_users_text_stays_text(shared_path):
    name, texts = "a_b$", ['=1+1, "x"', r"$\broken{ & 5% <b>", "größe"]
    study = pdeopt.parameter_study(
        lambda domain, **_: distributed_control.build(domain), pdeopt.unit_square(2), name, texts, 1
    )
    study.save(shared_path)
    rows = csv.DictReader((shared_path / "study.csv").read_text("utf-8").splitlines())
    assert [row["value"] for row in rows] == ["'" + texts[0], *texts[1:]]
    latex = (shared_path / "study.tex").read_text("utf-8")
    assert r"a\_b\$" in latex
    assert r"\$\textbackslash{}broken\{ \& 5\% \textless{}b\textgreater{}" in latex
    assert "5% &lt;b&gt;" in study._repr_html_()
    if figure := study.plot():
        labels = [figure.axes[0].xaxis.label, *figure.axes[0].get_xticklabels()]
        assert [label.get_text() for label in labels] == [name, *texts]
        assert not any(label.get_parse_math() for label in labels)


def test_bad_requests():
    domain = pdeopt.unit_square(2)
    with pytest.raises(pdeopt.ProblemError, match="exact must be a function"):
        pdeopt.refinement_study(smooth, domain, 1, lambda _: {"y": 0})
    with pytest.raises(pdeopt.ProblemError, match="takes 'beta'"):
        pdeopt.parameter_study(smooth, domain, "beta", [1])


def test_a_disc_stays_round():
    domain, gaps = pdeopt.disc(2, radius=2.0), []
    for _ in range(3):
        domain = domain.refine()
        gaps.append(
            [4 * np.pi - integrate(1 * measure) for measure in (domain.dx, domain.ds("rim"))]
        )
    assert np.log2(np.divide(gaps[1], gaps[2])) == pytest.approx([2, 2], abs=0.01)


def test_a_result_reads_well():
    result = pdeopt.solve_nested(distributed_control.build, pdeopt.unit_square(4), 1)
    head, columns, *rows = str(result).splitlines()
    assert head == repr(result)
    assert columns.split()[:3] == ["level", "dofs", "objective"]
    assert [row.split()[1] for row in rows] == ["25", "81"]
    assert result._repr_html_().count("<tr>") == 3
    assert (result.plot_convergence() is None) == (COMM.rank > 0)


def test_fields_follow_to_refined_levels():
    coarse = pdeopt.unit_cube(2)
    for name, element in {"target": ("P", 2, (2,)), "material": ("DG", 0, (2,))}.items():
        coarse.fields[name] = fem.Function(fem.functionspace(coarse.mesh, element))
        coarse.fields[name].interpolate(lambda x: [x[0] * x[2], 1.0 * (x[1] > 0.5)])
    fine = coarse.refine()
    x, target, material = ufl.SpatialCoordinate(fine.mesh), *fine.fields.values()
    assert integrate((target[0] - x[0] * x[2]) ** 2 * fine.dx) < 1e-28
    assert integrate(material[1] * x[1] * fine.dx) == pytest.approx(3 / 8)
