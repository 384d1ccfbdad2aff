"""Tastes and their draws, as the keys of a fit's record."""

from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import TRANSFORMS
from rcgrid.results.storage.arrays import Reader, Record, Writer
from rcgrid.spec.terms import Terms
from rcgrid.tastes.classes import LatentClasses
from rcgrid.tastes.draws import Draws, Mixtures
from rcgrid.tastes.normals import TransformedNormals
from rcgrid.tastes.points import Tastes, WeightedPoints
from rcgrid.tastes.shifted import Shifted, TraitProfiles


def write_tastes(tastes: Tastes, writer: Writer) -> Record:
    draws, moved, profiles = tastes.draws, None, None
    if isinstance(tastes, Shifted):
        profiles = {name: writer.array(name, each) for name, each in vars(tastes.profiles).items()}
    tastes = tastes.unshifted
    record = {
        "profiles": profiles,
        "points": writer.array("points", tastes.points),
        "weights": writer.array("weights", tastes.weights),
        "moved_nodes": None,
        "parametric": tastes.is_parametric,
        "fixed": writer.array("fixed", tastes.fixed),
    }
    if isinstance(tastes, TransformedNormals):
        record["moved_nodes"] = _write_moved(tastes, tastes.estimate, writer)
        moved = draws.mixtures and _write_moved(tastes, draws.mixtures, writer)
    if isinstance(tastes, LatentClasses):
        record["log_odds"] = writer.array("log_odds", tastes.log_odds)
    return record | {
        "draws": {
            "kind": draws.kind,
            "shape": [int(length) for length in draws.shape],
            "weights": writer.array("draw_weights", draws.weights),
            "points": writer.array("draw_points", draws.points),
            "moved_nodes": moved,
            "fixed": writer.array("draw_fixed", draws.fixed),
            "log_odds": writer.array("draw_log_odds", draws.log_odds),
        }
    }


def _write_moved(tastes: TransformedNormals, mixtures: Mixtures, writer: Writer) -> Record:
    return {
        "nodes": writer.array("nodes", tastes.nodes),
        **{name: writer.array(name, values) for name, values in vars(mixtures).items()},
        "signs": writer.array("signs", tastes.transforms.log_signs),
        "shapes": list(tastes.shapes),
    }


def read_tastes(record: Record, reader: Reader, terms: Terms) -> Tastes:
    base = _read_unshifted(record, reader, terms)
    if not terms.traits.shifts:
        return base
    traits = reader.floats(record["profiles"]["traits"], -1, len(terms.traits.terms))
    shares = reader.floats(record["profiles"]["shares"], len(traits))
    return Shifted.of(base, terms.traits.shifts, TraitProfiles(traits, shares))


def _read_unshifted(record: Record, reader: Reader, terms: Terms) -> Tastes:
    points = reader.floats(record["points"], -1, len(terms.random))
    shared: dict[str, Any] = {
        "names": terms.random_names,
        "points": points,
        "weights": reader.floats(record["weights"], len(points)),
        "fixed": reader.floats(record["fixed"], len(terms.fixed_names)),
        "draws": _read_draws(record["draws"], reader, terms, len(points)),
    }
    if record.get("log_odds"):
        log_odds = reader.floats(record["log_odds"], len(points), 1 + len(terms.traits.terms))
        return LatentClasses(**shared, log_odds=log_odds)
    moved = record.get("moved_nodes") or record["draws"]["moved_nodes"]
    if not moved:
        is_parametric = record.get("parametric", record["parameters"] is not None)
        return WeightedPoints(**shared, is_parametric=is_parametric)
    nodes, signs = reader.floats(moved["nodes"], *points.shape), reader.floats(moved["signs"], -1)
    if record.get("moved_nodes"):
        estimate = _read_mixtures(moved, reader, 1, len(terms.random))
    else:
        estimate = _movement(nodes, signs, points)
    shapes = moved.get("shapes") or _shapes(nodes, shared["weights"], signs)
    known = tuple(TRANSFORMS[shape].name for shape in shapes)
    return TransformedNormals(**shared, estimate=estimate, shapes=known, nodes=nodes)


def _read_draws(record: Record, reader: Reader, terms: Terms, n_points: int) -> Draws:
    chains, length = record["shape"]
    size, n_random = chains * length, len(terms.random)
    points = reader.floats(record["points"], size, -1, n_random) if record["points"] else None
    # Draws that bring their own points may have their own number of them.
    n_points = n_points if points is None else points.shape[1]
    weights, fixed, moved = record["weights"], record["fixed"], record["moved_nodes"]
    odds, n_odds = record.get("log_odds"), 1 + len(terms.traits.terms)
    return Draws(
        kind=record["kind"],
        shape=(chains, length),
        weights=reader.floats(weights, size, n_points) if weights else None,
        points=points,
        mixtures=_read_mixtures(moved, reader, size, n_random) if moved else None,
        fixed=reader.floats(fixed, size, len(terms.fixed_names)) if fixed else None,
        log_odds=reader.floats(odds, size, n_points, n_odds) if odds else None,
    )


def _read_mixtures(record: Record, reader: Reader, size: int, n_random: int) -> Mixtures:
    if "shares" not in record:  # Format 1 has a single normal.
        means = reader.floats(record["means"], size, n_random)
        return Mixtures.single(means, reader.floats(record["factors"], size, n_random, n_random))
    shares = reader.floats(record["shares"], size, -1)
    return Mixtures(
        shares=shares,
        means=reader.floats(record["means"], *shares.shape, n_random),
        scales=reader.floats(record["scales"], *shares.shape),
        factors=reader.floats(record["factors"], size, -1, n_random, n_random),
    )


def _movement(nodes: Floats, signs: Floats, points: Floats) -> Mixtures:
    """The mean and the factor that move the nodes to the points, where a file does not say."""
    inner = np.where(signs != 0, np.log(np.maximum(np.abs(points), 1e-300)), points)
    fitted = np.linalg.pinv(np.column_stack([np.ones(len(nodes)), nodes])) @ inner
    return Mixtures.single(fitted[:1], np.tril(fitted[1:].T)[None])


def _shapes(nodes: Floats, weights: Floats, signs: Floats) -> list[str]:
    """Likewise the shapes, by their signs and the variance of their nodes."""
    return [
        min(TRANSFORMS.values(), key=lambda x: (x.sign != sign, abs(x.node_variance - each))).name
        for sign, each in zip(signs, weights @ nodes**2, strict=True)
    ]
