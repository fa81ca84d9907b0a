"""The dose as a DICOM RT Dose object."""

from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ImplicitVRLittleEndian, RTDoseStorage, RTPlanStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from ...utils.version import __version__
from ..grid import Grid
from ..plan import NOTICE

# Under 2**31, because some viewers read the pixels as signed.
_LARGEST_PIXEL = 2e9
_LARGEST_SIDE = 2**16 - 1
# The standard wants these present even where they are unknown.
_UNKNOWN = (
    "PatientBirthDate",
    "PatientSex",
    "ReferringPhysicianName",
    "AccessionNumber",
    "OperatorsName",
    "PositionReferenceIndicator",
)


def write_rt_dose(grid: Grid, dose: np.ndarray, sampled: bool, path: Path) -> None:
    """`sampled` marks a dose that is known only in the structures and a sample of the body."""
    if max(grid.shape[1:]) > _LARGEST_SIDE:
        raise ValueError(f"DICOM cannot hold a grid of {grid.shape}: over {_LARGEST_SIDE} a side")
    record = _unidentified_record()
    record.DoseUnits, record.DoseType, record.DoseSummationType = "GY", "PHYSICAL", "PLAN"
    record.DoseComment = (
        "Body sampled: other voxels hold 0. For research only." if sampled else NOTICE
    )
    plan = Dataset()  # a dose of type PLAN must name one
    plan.ReferencedSOPClassUID, plan.ReferencedSOPInstanceUID = RTPlanStorage, generate_uid(None)
    record.ReferencedRTPlanSequence = [plan]
    _add_geometry(record, grid)
    _add_pixels(record, grid, dose)
    record.file_meta = FileMetaDataset()
    record.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    record.save_as(path, enforce_file_format=True)


def _unidentified_record() -> Dataset:
    record, now = Dataset(), datetime.now()
    record.SOPClassUID, record.Modality = RTDoseStorage, "RTDOSE"
    for name in ("SOPInstance", "StudyInstance", "SeriesInstance", "FrameOfReference"):
        setattr(record, f"{name}UID", generate_uid(None))
    for name in _UNKNOWN:
        setattr(record, name, "")
    record.PatientName, record.PatientID = "RESEARCH^NOT FOR TREATMENT", "torchlcg"
    record.StudyDate, record.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    record.StudyID, record.SeriesNumber, record.InstanceNumber = "1", 1, 1
    record.SeriesDescription = NOTICE
    record.Manufacturer, record.SoftwareVersions = "torchlcg", __version__
    return record


def _add_geometry(record: Dataset, grid: Grid) -> None:
    dz, dy, dx = map(format_number_as_ds, grid.spacing)
    record.NumberOfFrames, record.Rows, record.Columns = grid.shape
    record.PixelSpacing, record.SliceThickness = [dy, dx], dz
    record.ImagePositionPatient = [format_number_as_ds(mm) for mm in grid.origin[::-1]]
    record.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    offsets = grid.spacing[0] * np.arange(grid.shape[0])
    record.GridFrameOffsetVector = [format_number_as_ds(mm) for mm in offsets.tolist()]
    record.FrameIncrementPointer = record["GridFrameOffsetVector"].tag


def _add_pixels(record: Dataset, grid: Grid, dose: np.ndarray) -> None:
    # Divide by the scale as it will be read back, after rounding to text.
    scale = f"{(float(dose.max()) or 1.0) / _LARGEST_PIXEL:.8e}"
    record.DoseGridScaling = scale
    record.SamplesPerPixel, record.PhotometricInterpretation = 1, "MONOCHROME2"
    record.BitsAllocated = record.BitsStored = 32
    record.HighBit, record.PixelRepresentation = 31, 0
    pixels = np.rint(dose.astype(np.float64) / float(scale)).astype("<u4")
    record.PixelData = grid.cube(pixels).tobytes()
