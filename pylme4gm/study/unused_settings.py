"""The settings of a design that have no effect on its trials."""

from pylme4gm.study.designs import Design


def design_warnings(design: Design) -> list[str]:
    """A warning for each setting that no trial drawn from the design depends on."""
    one_visit = design.visits == 1
    settings = {
        f"correlation={design.correlation:g} has no effect": design.correlation != 1
        and (one_visit or not design.sigma),
        "the last of the coefficients, that of t, has no effect": one_visit and design.coefficients[3] != 0,
        "the last number of dropout has no effect": one_visit and bool(design.dropout and design.dropout[2]),
    }
    reason = "it has one visit" if one_visit else "its sigma is 0"
    return [f"In design {design.name!r}, {setting}: {reason}." for setting, unused in settings.items() if unused]
