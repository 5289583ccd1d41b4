"""A form's integrals, each made to stand alone with the rule and the tags that it has in the form.

The form compiler adds up the integrands that share a measure, and chooses one rule for the sum. A
part of that sum would get another rule, and so another matrix.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.utils.sorting import canonicalize_metadata

from .forms import tags_of


def separate_integrals(form: ufl.Form) -> Iterator[ufl.Integral]:
    """The integrals in index notation, each over one subdomain and with its rule spelled out."""
    form = preprocess_form(form, complex_mode=False)
    groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        if len(tags := tags_of(integral, form)) > 1:
            raise ValueError("Two measures of one kind have different mesh tags. Use one set.")
        ids, metadata = integral.subdomain_id(), canonicalize_metadata(integral.metadata())
        for tag in ids if isinstance(ids, tuple) else [ids]:
            groups[integral.ufl_domain(), integral.integral_type(), tag, metadata].append(
                integral.reconstruct(subdomain_id=tag, subdomain_data=tags[0] if tags else None)
            )
    for group in groups.values():
        rule = _common_rule(group)
        yield from (integral.reconstruct(metadata=rule) for integral in group)


def _common_rule(integrals: Sequence[ufl.Integral]) -> dict[str, object]:
    """The metadata of the rule that FFCx chooses for the sum of the integrals."""
    metadata = dict(integrals[0].metadata())
    if metadata.get("quadrature_degree", -1) < 0:
        degree = max(estimate_total_polynomial_degree(part.integrand()) for part in integrals)
        metadata["quadrature_degree"] = degree + compute_integrand_scaling_factor(integrals[0])[1]
    for element in extract_elements(ufl.Form(list(integrals))):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            return metadata | {
                "quadrature_rule": "custom",
                "quadrature_points": points,
                "quadrature_weights": weights,
            }
    return metadata
