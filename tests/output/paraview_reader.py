"""Prints what VTK's readers find in a saved result, as JSON: `python paraview_reader.py FILE ...`.

With ParaView's `pvpython`, it uses those of ParaView. It imports nothing of pdeopt.
"""

import importlib.util
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

# Where each cell is sampled. A wrong order of its nodes shows away from the centre.
INSIDE = (0.2, 0.3, 0.1)


def steps_by_paraview(path):
    from paraview import simple

    if path.suffix == ".pvd":
        sources = [simple.PVDReader(FileName=str(path))]
    else:
        # ParaView asks the user to choose among these.
        sources = [simple.XDMFReader(FileNames=[str(path)])]
        sources += [read(FileName=str(path)) for read in (simple.Xdmf3ReaderS, simple.Xdmf3ReaderT)]
    for source in sources:
        source.UpdatePipelineInformation()
        for time in source.TimestepValues or [0.0]:
            source.UpdatePipeline(time)
            yield time, source.GetClientSideObject().GetOutputDataObject(0)


def steps_by_vtk(path):
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if path.suffix == ".pvd":
        for entry in ElementTree.parse(path).iter("DataSet"):
            reader = vtkXMLGenericDataObjectReader(file_name=str(path.parent / entry.get("file")))
            reader.Update()
            yield float(entry.get("timestep")), reader.GetOutputDataObject(0)
        return
    reader = vtkXdmfReader(file_name=str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    for time in times or [0.0]:
        reader.UpdateTimeStep(time)
        yield time, reader.GetOutputDataObject(0)


def grids_in(data):
    if not data.IsA("vtkCompositeDataSet"):
        yield data
        return
    parts = data.NewIterator()
    while not parts.IsDoneWithTraversal():
        yield parts.GetCurrentDataObject()
        parts.GoToNextItem()


def samples(grid):
    """The name, a point and the value there, for each cell and field."""
    for k in range(grid.GetNumberOfCells()):
        cell, point = grid.GetCell(k), [0.0] * 3
        nodes = [cell.GetPointId(j) for j in range(cell.GetNumberOfPoints())]
        weights = [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), INSIDE, point, weights)
        for data, rows, factors in (
            (grid.GetPointData(), nodes, weights),
            (grid.GetCellData(), [k], [1.0]),
        ):
            for array in map(data.GetArray, range(data.GetNumberOfArrays())):
                values = vtk_to_numpy(array).reshape(array.GetNumberOfTuples(), -1)
                yield array.GetName(), point, (factors @ values[rows]).tolist()


if __name__ == "__main__":
    steps = steps_by_paraview if importlib.util.find_spec("paraview") else steps_by_vtk
    found = [
        (time, *sample)
        for name in sys.argv[1:]
        for time, data in steps(Path(name))
        for grid in grids_in(data)
        for sample in samples(grid)
        if not sample[0].startswith("vtk")
    ]
    print(json.dumps(found))
