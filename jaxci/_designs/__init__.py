"""Which rows are independent, and how they are resampled."""

from jaxci._designs.codes import codes_of
from jaxci._designs.design import Design, Resamples
from jaxci._designs.grouped_units import GroupedUnits
from jaxci._designs.keys import Groups
from jaxci._designs.labels import RowLabels
from jaxci._designs.layout import Layout
from jaxci._designs.scheme import Grouping, Sample, Sampling, Scheme, Schemes
from jaxci._designs.segments import Segments
from jaxci._designs.units import Units, equal_sections, section_edges

__all__ = [
    "Design", "GroupedUnits", "Grouping", "Groups", "Layout", "Resamples", "RowLabels", "Sample",
    "Sampling", "Scheme", "Schemes", "Segments", "Units", "codes_of", "equal_sections",
    "section_edges",
]  # fmt: skip
