"""Finds the columns that hold the forecasts: points, bands, lone bounds or the probabilities of classes."""

import re
from collections.abc import Sequence
from dataclasses import replace

from driftline.engine.errors import InputError, suggestion
from driftline.feeds.layouts.models import Model, lacks_levels, levels_for
from driftline.feeds.layouts.roles import Named, Roles
from driftline.feeds.layouts.unreadable import reshaping_advice

_CLASS = re.compile(r"(?:p|prob|proba|probability)[ _.:]", re.IGNORECASE)


def with_forecasts(roles: Roles, named: Named, spare: Sequence[str]) -> Roles:
    """`spare` are the columns that have no other role."""
    table = roles.table
    if named.probabilities is not None:
        return replace(roles, probabilities=_probabilities(roles, named, spare))
    if table.find("len_train_window") and (advice := reshaping_advice(table)):
        raise InputError(advice)
    roles, points = _with_rows_picked(roles, named)
    if named.lower or named.upper:
        roles = _with_named_bands(roles, named, points)
    else:
        found = _named_models(roles, points) if points else roles.layout.models(spare)
        if not (found := found or roles.layout.models(roles.spare)):
            raise InputError(reshaping_advice(table) or _lacks_forecasts(roles))
        roles = _with_one_model(roles, *found) if len(found) == 1 else _with_several_models(roles, found)
    if len(roles.found) > 1:
        if roles.models:
            raise InputError(f"{table.name} names its models in '{roles.model}', so give one --forecast at most.")
        roles = replace(roles, models=[model.name for model in roles.found])
    return _with_own_bands(roles)


def lacks_raw(roles: Roles) -> InputError:
    needs, possible = roles.needs, sorted({round(each, 12) for model in roles.found for each in model.alphas})
    return lacks_levels(roles.table.name, levels_for(needs.alphas[0], needs.side), possible)


def _with_one_model(roles: Roles, model: Model) -> Roles:
    is_banded = model.band or model.compute or model.alphas
    fallback = model.fallback or (None if is_banded else model.quantile(0.5))
    has_ends = model.compute or all(model.ends(alpha, roles.needs.side) for alpha in roles.needs.alphas)
    if model.point or (fallback and not has_ends):
        return replace(roles, found=[model.with_point(model.point or fallback)])
    if not (has_ends or len(model.quantiles) > 1):
        raise lacks_raw(replace(roles, found=[model]))
    return _with_bands(roles, [model])


def _with_several_models(roles: Roles, found: Sequence[Model]) -> Roles:
    """They are compared by their points if all have one, and otherwise by their bands."""
    found = [model.with_point(model.point or model.quantile(0.5)) for model in found]
    if not (pointless := [model.name for model in found if not (model.point or model.compute)]):
        return replace(roles, found=found)
    if all(model.band or model.compute or len(model.quantiles) > 1 for model in found):
        return _with_bands(roles, found)
    raise InputError(
        f"{roles.table.name} has several models, and '{pointless[0]}' has no point forecast or median. "
        "Pick one model with --forecast, to calibrate its band."
    )


def _with_bands(roles: Roles, found: Sequence[Model]) -> Roles:
    needs = roles.needs
    bands = [model.ends(alpha, needs.side) for model in found for alpha in needs.alphas]
    is_lone = all(band is None or band[0] == band[1] for band in bands)
    found = [model.with_point(model.point or (None if model.band else model.quantile(0.5))) for model in found]
    return replace(roles, found=found, is_band=True, side=needs.side if is_lone else None)


def _with_own_bands(roles: Roles) -> Roles:
    """`raw` shows only what a model gave: a band at a level that its quantiles have, or lie on both sides of."""
    needs, name = roles.needs, roles.table.name
    if not (roles.is_band or (needs.shows_raw and any(model.has_band for model in roles.found))):
        return roles
    reaching = {alpha: [model for model in roles.found if model.reaches(alpha, needs.side)] for alpha in needs.alphas}
    unreached = [f"{100 * (1 - alpha):.10g}%" for alpha, models in reaching.items() if not models]
    lacking = [each.name for each in roles.found if any(models and each not in models for models in reaching.values())]
    if unreached and needs.shows_raw:
        roles.notes.append(f"{name}: raw is left out at {' and '.join(unreached)}, which its quantiles do not reach.")
    if lacking and needs.shows_raw:
        roles.notes.append(f"{name}: raw has nothing to show where a band is lacking: {', '.join(lacking)}.")
    if len(unreached) == len(needs.alphas):
        return replace(roles, lacks_own_bands=True)
    return replace(roles, own_bands=bool(not roles.is_band or unreached or lacking or roles.layout.has_holes))


def _lacks_forecasts(roles: Roles) -> str:
    table = roles.table
    text = (
        f"{table.name} has no column 'forecast'. {suggestion('forecast', roles.spare or table.columns)} "
        "Name it with --forecast, a band with --lower and --upper, or a model to run with --forecaster."
    )
    if prefix := next(filter(None, map(_CLASS.match, roles.spare)), None):
        return f"{text} For the probabilities of classes, add --probabilities '{prefix[0]}'."
    if roles.time and roles.time == table.dated_index() and roles.spare:
        return f"{text} If the index is the time that forecasts are about, as darts saves it, add --horizon too."
    return text


def _with_rows_picked(roles: Roles, named: Named) -> tuple[Roles, Sequence[str]]:
    """Where a column names the models, --forecast may pick among them. Also gives the names that are columns."""
    # A long table's column of values has been spread over its levels.
    asked = [name for name in named.forecast if not (roles.layout.is_long and roles.layout.files[0].find(name))]
    if not roles.model:
        return roles, asked
    table, found = roles.table, set[str]()
    # R writes NA for the model, as for the time, of a row that holds only an outcome.
    wanted = {name: kind for name, kind in roles.wanted.items() if name in (roles.model, roles.time)}
    for rows in table.batches(wanted, 1 << 18):
        found.update(rows.drop_nulls()[roles.model].unique())
    points = [name for name in asked if name not in found and table.find(name)]
    picked = [name for name in asked if name not in points]
    if unknown := [name for name in picked if name not in found]:
        raise InputError(f"{table.name} has no model or column '{unknown[0]}'. {suggestion(unknown[0], sorted(found))}")
    models = sorted(set(picked) or found)
    return replace(roles, picked=picked, models=models if len(models) > 1 else []), points


def _named_models(roles: Roles, points: Sequence[str]) -> list[Model]:
    layout, table, models = roles.layout, roles.table, []
    for name in points:
        if table.find(name) or not (name in layout.by_name or table.find(f"{name}-median")):
            name = table.require(name, "--forecast")
            model = layout.band_of(name)
            # A band that names no model cannot be that of each of several.
            model = model if model.name or len(points) == 1 else Model(name, name)
        elif median := table.find(f"{name}-median"):
            model = layout.band_of(median)
        else:
            model = layout.by_name[name]
        models.append(replace(model, name=name))
    return models


def _with_named_bands(roles: Roles, named: Named, points: Sequence[str]) -> Roles:
    table, alphas = roles.table, roles.needs.alphas
    lower, upper, points = (
        [table.require(name, option) for name in names]
        for option, names in (("--lower", named.lower), ("--upper", named.upper), ("--forecast", points))
    )
    side = None if lower and upper else "lower" if lower else "upper"
    if side and named.side not in (None, side):
        raise InputError(f"--side {named.side} needs a point or that end of a band, but only --{side} is given.")
    bands = list(zip(lower or upper, upper or lower, strict=False))
    are_models = len(alphas) == 1 < len(bands)
    is_even = bool(side) or len(lower) == len(upper)
    if not (is_even and (len(points) in (0, len(bands)) if are_models else len(bands) in (1, len(alphas)))) or (
        len(points) > 1 and not are_models
    ):
        raise InputError(
            "Give --lower and --upper once, or once per --alpha, and one --forecast at most. "
            "For several models, give one --alpha, and each of them once per model."
        )
    if are_models:
        names = points or [low if side else f"{low} to {high}" for low, high in bands]
        if len(set(names)) < len(names):
            raise InputError(f"'{max(names, key=names.count)}' is given for two models. Name each once.")
        found = [
            Model(name, name if points else None, named={alphas[0]: band})
            for name, band in zip(names, bands, strict=True)
        ]
    else:
        by_alpha = dict(zip(alphas, bands * (len(alphas) // len(bands)), strict=True))
        found = [Model("", points[0] if points else table.find("forecast"), named=by_alpha)]
    return replace(roles, found=found, is_band=True, side=side)


def _probabilities(roles: Roles, named: Named, spare: Sequence[str]) -> dict[str, str]:
    table, prefix = roles.table, named.probabilities or ""
    if named.forecast or named.lower or named.upper or named.scale:
        raise InputError("--probabilities gives the forecasts, so leave out --forecast, --lower, --upper and --scale.")
    spare = [name for name in spare if len(name) > len(prefix)]
    columns = [name for name in spare if name.startswith(prefix)]
    columns = columns or [name for name in spare if name.casefold().startswith(prefix.casefold())]
    if len(columns) < 2:
        raise InputError(
            f"{table.name} has {len(columns) or 'no'} column whose name starts with '{prefix}', and "
            f"--probabilities needs one for every class, such as {prefix}cat and {prefix}dog. "
            f"Its columns are: {', '.join(table.columns[:24])}."
            + (" With two classes, add a column of 1 - p for the other." if columns else "")
        )
    names = [column[len(prefix) :] for column in columns]
    # With the prefix p, the column p_cat is still that of the class cat.
    if len({name[0] for name in names}) == 1 and names[0][0] in "_ .:" and min(map(len, names)) > 1:
        names = [name[1:] for name in names]
    return dict(zip(names, columns, strict=True))
