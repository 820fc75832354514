"""Small mesh files. Each is the rectangle [0, 2] x [0, 1] in two triangles."""

# A square of two triangles. Its lower side is in two groups, and point 5 is unused.
OVERLAPPING_GROUPS = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "walls"
1 2 "floor"
2 1 "room"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 2 0 0
3 2 1 0
4 0 1 0
5 9 9 9
$EndNodes
$Elements
5
1 1 2 1 1 1 2
2 1 2 2 1 1 2
3 1 2 1 2 2 3
4 2 2 1 1 1 2 3
5 2 2 1 1 1 4 3
$EndElements
"""

# As with -save_all, the right side is in no group. Nodes and data are out of order.
GMSH_41 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 7 "côté bas"
2 3 "room"
$EndPhysicalNames
$Entities
0 2 1 0
1 0 0 0 2 0 0 2 7 8 0
2 2 0 0 2 1 0 0 0
1 0 0 0 2 1 0 1 3 2 1 2
$EndEntities
$Nodes
1 4 10 40
2 1 0 4
40
10
20
30
0 1 0
0 0 0
2 0 0
2 1 0
$EndNodes
$Elements
3 4 1 4
1 1 1 1
1 10 20
1 2 1 1
2 20 30
2 1 2 2
3 10 20 30
4 10 40 30
$EndElements
$NodeData
1
"x"
1
0.0
3
0
1
4
30 2
20 2
10 0
40 0
$EndNodeData
$ElementData
1
"x"
1
0.0
3
0
1
2
4 0.6666666666666666
3 1.3333333333333333
$EndElementData
"""

MEDIT = """MeshVersionFormatted 1
# Version 1 means single precision in binary files only.
Dimension
3
Vertices 5
0 0 0.1 0
2 0 0.1 0
2 1 0.1 0
0 1 0.1 0
0.1 9 9 0
Edges
1
1 2 7
Corners 1 1
Triangles
2
1 2 3 3
1 4 3 3
End
"""

ABAQUS = """*Heading
** A part that the assembly turns by a right angle, after moving it.
*Part, name=Plate
*Node
 11, -1., 0.
 12, -1., -2.
 13, 0., -2.
 14, 0., 0.
*Element, type=DC2D3
1, 11, 12, 13
2, 11, 13, 14
*Nset, nset=room, generate
 11, 14, 1
*Elset, elset=room
 1, 2,
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 1., 0., 0.
 0., 0., 0., 0., 0., 1., 90.
*End Instance
*Node
 11, 5., 5., 0.
*Nset, nset=Reference
 11,
*Nset, nset="far end", instance=Plate-1
 12, 13
*Elset, elset=_bas_S1, internal, instance=Plate-1
 1,
*Surface, type=ELEMENT, name="côté bas"
_bas_S1, S1
*Surface, name=skin
Plate-1.room,
*End Assembly
"""

VTU = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="2.2">
<UnstructuredGrid><Piece NumberOfPoints="4" NumberOfCells="3">
<Points><DataArray type="Float64" NumberOfComponents="3" format="ascii">
0 0 0 2 0 0 2 1 0 0 1 0
</DataArray></Points>
<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">0 1 2 0 1 0 3 2</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">3 5 8</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">69 3 69</DataArray>
</Cells>
<CellData>
<DataArray type="Int32" Name="rank" format="ascii">0 0 1</DataArray>
<DataArray type="Int32" Name="MaterialIDs" format="ascii">3 7 3</DataArray>
<DataArray type="Float32" Name="densité" format="ascii">1.5 0 2.5</DataArray>
</CellData>
</Piece></UnstructuredGrid>
</VTKFile>
"""

# As legacy FEniCS writes a mesh, a MeshValueCollection and a checkpoint of a P1 function.
LEGACY_XDMF = """<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="2" TopologyType="Triangle" NodesPerElement="3">
<DataItem Dimensions="2 3" NumberType="UInt" Format="XML">0 1 2 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="4 2" Format="XML">0 0 2 0 2 1 0 1</DataItem></Geometry>
<Attribute Name="f" AttributeType="Scalar" Center="Cell">
<DataItem Dimensions="2 1" NumberType="UInt" Format="XML">3 3</DataItem></Attribute>
<Attribute ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="1"
 ElementCell="triangle" Name="x" Center="Other" AttributeType="Scalar">
<DataItem Dimensions="6 1" NumberType="UInt" Format="XML">3 1 0 3 0 2</DataItem>
<DataItem Dimensions="4 1" NumberType="Float" Format="XML">2 2 0 0</DataItem>
</Attribute>
</Grid>
<Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="2" TopologyType="PolyLine" NodesPerElement="2">
<DataItem Dimensions="2 2" NumberType="UInt" Format="XML">1 0 1 2</DataItem></Topology>
<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
<Attribute Name="f" AttributeType="Scalar" Center="Cell">
<DataItem Dimensions="2 1" NumberType="UInt" Format="XML">7 18446744073709551615</DataItem>
</Attribute>
</Grid>
</Domain></Xdmf>
"""

VTK = """# vtk DataFile Version 5.1
A room
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 double
0 0 0 2 0 0 2 1 0
0 1 0
CELLS 4 8
OFFSETS vtktypeint64
0 2 5 8
CONNECTIVITY vtktypeint64
0 1 0 1 2 0 3 2
CELL_TYPES 3
3
5
5

CELL_DATA 3
SCALARS material unsigned_char
7 3 3
POINT_DATA 4
FIELD FieldData 1
to%20the%20left 1 4 float
0 2 2 0
"""

DOLFIN = """<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
  <mesh celltype="triangle" dim="2">
    <vertices size="4">
      <vertex index="0" x="0" y="0" />
      <vertex index="1" x="2" y="0" />
      <vertex index="3" x="0" y="1" />
      <vertex index="2" x="2" y="1" />
    </vertices>
    <cells size="2">
      <triangle index="0" v0="2" v1="0" v2="1" />
      <triangle index="1" v0="0" v1="2" v2="3" />
    </cells>
    <domains>
      <mesh_value_collection type="uint" dim="1" size="1">
        <value cell_index="0" local_entity="2" value="7" />
      </mesh_value_collection>
      <mesh_value_collection type="uint" dim="2" size="2">
        <value cell_index="0" local_entity="0" value="3" />
        <value cell_index="1" local_entity="0" value="3" />
      </mesh_value_collection>
    </domains>
  </mesh>
</dolfin>
"""
