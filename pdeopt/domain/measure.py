"""UFL measures that know a mesh's tags."""

from typing import Any

import ufl

from pdeopt.domain.tags import Labels, Tags

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}


class TaggedMeasure(ufl.Measure):
    """A measure whose subdomain may be given by name, and must exist."""

    def __init__(self, measure: ufl.Measure, tags: Tags) -> None:
        super().__init__(
            measure.integral_type(),
            domain=measure.ufl_domain(),
            subdomain_id=measure.subdomain_id(),
            metadata=measure.metadata(),
            subdomain_data=tags.meshtags,
        )
        self._tags = tags

    def __call__(self, subdomain_id: Labels | None = None, *args: Any, **kwargs: Any) -> Any:
        """Restrict to tags, or set `degree`, `scheme` or `metadata` as UFL does."""
        own_tags = kwargs.get("subdomain_data", self._tags.meshtags) is self._tags.meshtags
        is_label = subdomain_id is not None and not hasattr(subdomain_id, "ufl_domain")
        if own_tags and is_label and subdomain_id != "everywhere":
            values = self._tags.values(subdomain_id)  # type: ignore[arg-type]
            subdomain_id = values[0] if len(values) == 1 else values
        measure = super().__call__(subdomain_id, *args, **kwargs)
        return TaggedMeasure(measure, self._tags) if own_tags else measure
