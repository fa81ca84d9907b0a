"""The dose as DICOM RT Dose, and what that shares with the RT Plan."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ImplicitVRLittleEndian, RTDoseStorage, RTPlanStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from ...utils.version import __version__
from ..grid import Grid
from ..plan import NOTICE

# Sixteen bits resolve 0.001 Gy in 65, and not every reader takes 32: dciodvfy aborts on them.
_LARGEST_PIXEL = 2**16 - 2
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


def _new_uid() -> str:
    return generate_uid(None)


@dataclass(frozen=True)
class Study:
    """What links the files of one plan to each other, and through the frame to the CT."""

    frame: str
    uid: str = field(default_factory=_new_uid)
    plan: str = field(default_factory=_new_uid)
    began: datetime = field(default_factory=datetime.now)

    @classmethod
    def in_frame(cls, frame: str | None) -> "Study":
        return cls(frame or _new_uid())


def decimal(number: float) -> str:
    return format_number_as_ds(float(number))


def write_rt_dose(grid: Grid, dose: np.ndarray, sampled: bool, study: Study, path: Path) -> None:
    """`sampled` marks a dose that is known only in the structures and a sample of the body."""
    if max(grid.shape[1:]) > _LARGEST_SIDE:
        raise ValueError(f"DICOM cannot hold a grid of {grid.shape}: over {_LARGEST_SIDE} a side")
    record = unidentified_record(study, RTDoseStorage, "RTDOSE")
    record.SOPInstanceUID, record.SeriesNumber = _new_uid(), 2
    record.DoseUnits, record.DoseType, record.DoseSummationType = "GY", "PHYSICAL", "PLAN"
    record.DoseComment = (
        "Body sampled: other voxels hold 0. For research only." if sampled else NOTICE
    )
    plan = Dataset()  # a dose of type PLAN must name one
    plan.ReferencedSOPClassUID, plan.ReferencedSOPInstanceUID = RTPlanStorage, study.plan
    record.ReferencedRTPlanSequence = [plan]
    _add_geometry(record, grid)
    _add_pixels(record, grid, dose)
    record.save_as(path, enforce_file_format=True)


def unidentified_record(study: Study, kind: str, modality: str) -> Dataset:
    record, now = Dataset(), study.began
    record.file_meta = FileMetaDataset()
    record.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    record.SOPClassUID, record.Modality, record.SeriesInstanceUID = kind, modality, _new_uid()
    record.StudyInstanceUID, record.FrameOfReferenceUID = study.uid, study.frame
    for name in _UNKNOWN:
        setattr(record, name, "")
    record.PatientName, record.PatientID = "RESEARCH^NOT FOR TREATMENT", "torchlcg"
    record.StudyDate, record.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    record.StudyID, record.InstanceNumber = "1", 1
    record.SeriesDescription = NOTICE
    record.Manufacturer, record.SoftwareVersions = "torchlcg", __version__
    return record


def _add_geometry(record: Dataset, grid: Grid) -> None:
    dz, dy, dx = map(decimal, grid.spacing)
    record.NumberOfFrames, record.Rows, record.Columns = grid.shape
    record.PixelSpacing, record.SliceThickness = [dy, dx], dz
    record.ImagePositionPatient = [decimal(mm) for mm in grid.origin[::-1]]
    record.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    offsets = grid.spacing[0] * np.arange(grid.shape[0])
    record.GridFrameOffsetVector = [decimal(mm) for mm in offsets.tolist()]
    record.FrameIncrementPointer = record["GridFrameOffsetVector"].tag


def _add_pixels(record: Dataset, grid: Grid, dose: np.ndarray) -> None:
    # Divide by the scale as it will be read back, after rounding to text.
    scale = f"{(float(dose.max()) or 1.0) / _LARGEST_PIXEL:.8e}"
    record.DoseGridScaling = scale
    record.SamplesPerPixel, record.PhotometricInterpretation = 1, "MONOCHROME2"
    record.BitsAllocated = record.BitsStored = 16
    record.HighBit, record.PixelRepresentation = 15, 0
    pixels = np.rint(dose.astype(np.float64) / float(scale)).astype("<u2")
    record.PixelData = grid.cube(pixels).tobytes()
