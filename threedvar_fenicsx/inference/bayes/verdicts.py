"""What a posterior says of itself, in words."""

import math

import numpy as np

from .findings import Findings
from .marginals import of_values

#: The ratio of the ends of a noise level's 95% interval beyond which the readings do not fix it.
#: Two residuals that no correction can fit give 12, and one gives 70.
_VAGUE = 20.0
_LEAST_SHARE = 0.25  # of the effective samples that were asked for
_LARGE_BOUND = 0.5  # beyond it, a 95% interval is only sure to hold 86%


def interval_text(centre: float, low: float, high: float) -> str:
    """With as many digits as tell the ends apart."""
    size, width = max(abs(low), abs(high)), high - low
    digits = min(max(math.ceil(math.log10(size / width)) + 2, 3), 12) if width > 0 else 6
    return f"{centre:<10.{digits}g}  [{low:.{digits}g}, {high:.{digits}g}]"


def troubles(found: Findings) -> dict[str, str]:
    """What is worth a warning, and takes no further solve to find."""
    lines, (draws, weights), effective = {}, found.sampled.cloud, found.sampled.effective
    if effective < _LEAST_SHARE * found.plan.aim:
        lines["SAMPLING FAILED"] = (
            f"The sampling has failed, with {effective:.0f} effective samples of {found.plan.aim}. "
            "Fix some parameters, narrow their ranges, or raise samples."
        )
    low, high = (of_values(draws.noise, weights, q) for q in (0.025, 0.975))
    if len(vague := np.flatnonzero(high > _VAGUE * low)):
        labels = ", ".join(found.noise.labels[index] for index in vague)
        lines["TOO FEW SENSORS"] = (
            f"Too few sensors to tell {labels} from the correction: the intervals lean on the "
            "default priors. Give noise or lam, or add sensors."
        )
    return lines


def bound_verdict(found: Findings) -> dict[str, str]:
    """The bound, and what it means for the intervals."""
    if found.bounds is None:
        return {}
    if not math.isfinite(bound := float(found.bounds.max())):
        return {"NOT CERTIFIED": "no stability factor is known at some of the samples"}
    text = f"{bound:.2g} on the log-likelihood"
    if bound < _LARGE_BOUND:
        held = math.floor(1000 * (1 - 0.05 * math.exp(2 * bound))) / 10
        text += f": a 95% interval of the parameters holds at least {held}% on the full mesh"
    else:
        text += ": TOO LARGE to vouch for the intervals. Reduce with a smaller tol"
    return {"bound": text, "NOT CERTIFIED": found.caveat or ""}


def coverage_verdict(found: Findings) -> dict[str, str]:
    """How much of the prior the fields' spreads include, unless it is all."""
    (draws, weights), lines = found.sampled.cloud, {}
    lam = of_values(draws.lam[:, None], weights, 0.5)[0]
    for name, (share, missed) in found.coverage.items():
        if math.isnan(share):
            return {"NOT COVERED": "the spreads of fields and outputs leave out a part of U"}
        lines[f"{name}'s spread"] = (
            f"covers {math.floor(1000 * share) / 10}% of the prior variance; the rest would add "
            f"about {math.sqrt(lam * missed):.2g} in quadrature"
        )
    return lines
