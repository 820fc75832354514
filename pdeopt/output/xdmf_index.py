"""The XML half of an XDMF file, arranged so that each of ParaView's readers opens it.

DOLFINx gives every field a grid of its own, which includes the mesh by reference. ParaView shows
those as overlapping copies with one field each, and its plain XDMF reader crashes on them.
"""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement


def with_fields_on_one_grid(path: Path) -> str:
    """The text of DOLFINx's file, with one grid for each time. The HDF5 data stay as they are."""
    mesh, *series = ElementTree.parse(path).findall("Domain/Grid")
    fields: dict[str, list[Element]] = defaultdict(list)
    for step in (step for field in series for step in field):
        fields[step.findall("Time")[0].attrib["Value"]] += step.findall("Attribute")

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    if not any(map(float, fields)):
        mesh.extend(attribute for attributes in fields.values() for attribute in attributes)
        domain.append(mesh)
    else:
        steps = SubElement(domain, "Grid", GridType="Collection", CollectionType="Temporal")
        for time, attributes in fields.items():
            grid = SubElement(steps, "Grid", mesh.attrib)
            grid.extend([*mesh, Element("Time", Value=time), *attributes])
    ElementTree.indent(root)
    return f'<?xml version="1.0"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
