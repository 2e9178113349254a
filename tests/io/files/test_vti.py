import zlib
from xml.etree import ElementTree

import numpy as np
import pytest

from speden_hpc.io.files.vti import write_vti

VOXEL, ORIGIN = np.array([2.0, 3.0, 5.0]), np.array([-4.0, 1.5, 10.0])
PLACES = ORIGIN + np.moveaxis(np.indices((3, 4, 5)), 0, -1) * VOXEL
SLOPES = [1, 100, 10_000]


@pytest.fixture
def path(tmp_path):
    volumes = {"x": PLACES[..., 0], "ramp": PLACES @ SLOPES}
    write_vti(tmp_path / "a.vti", volumes, VOXEL, ORIGIN, {"bragg_vector": np.array([0.1, 0.2, 0.3])})
    return tmp_path / "a.vti"


def test_the_blocks_hold_x_fastest_at_the_offsets_that_the_xml_states(path):
    text, content = path.read_bytes().split(b'<AppendedData encoding="raw">\n_')
    image = ElementTree.fromstring(text + b"</VTKFile>")[0]
    assert image.attrib == {"WholeExtent": "0 2 0 3 0 4", "Origin": "-4 1.5 10", "Spacing": "2 3 5"}
    content = content[int(image.find(".//*[@Name='ramp']").get("offset")) :]
    blocks, length, _, first = np.frombuffer(content, "<u8", 4).tolist()
    plane = zlib.decompress(content[8 * (3 + blocks) :][:first])
    assert (blocks, length) == (5, len(plane))
    np.testing.assert_array_equal(np.frombuffer(plane, "<f4"), (PLACES @ SLOPES)[:, :, 0].T.ravel())


def test_vtk_reads_each_value_at_its_place(path):
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader  # slow to load

    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    ramp = image.GetPointData().GetArray("ramp")
    assert image.GetDimensions() == (3, 4, 5)
    assert all(ramp.GetValue(point) == np.dot(image.GetPoint(point), SLOPES) for point in range(60))
    assert image.GetFieldData().GetArray("bragg_vector").GetTuple3(0) == (0.1, 0.2, 0.3)
