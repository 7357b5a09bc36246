"""Readers of grey images. A field's axis 0 runs to the right, and its axis 1 upwards."""

import contextlib
import logging.handlers
from collections.abc import Iterator
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import BmpImagePlugin, ExifTags, JpegImagePlugin, PngImagePlugin, PpmImagePlugin

from jaxstrang._files.request import Refusal, Request, Stored, nan_where

# Not `Image.open`, which has a limit of its own on the size.
_PILLOW: dict[str, Any] = {
    **dict.fromkeys([".jpg", ".jpeg"], JpegImagePlugin.JpegImageFile),
    **dict.fromkeys([".pgm", ".pbm", ".ppm", ".pnm"], PpmImagePlugin.PpmImageFile),
    ".bmp": BmpImagePlugin.BmpImageFile,
}
_MARKS = {"T": "time", "C": "channel", "E": "channel", "H": "channel", "R": "position"}
_UNMARKED = "XYZIQ"  # tifffile's codes for space, for pages in sequence, and for the unknown.
_PHOTOMETRICS = ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "YCBCR")
_GREY_OR_RGB = [tifffile.PHOTOMETRIC[name] for name in _PHOTOMETRICS]
_COLOUR = "it is a colour image. Convert it to grey, or save the channel that you want."


def read_png(request: Request) -> Stored:
    """Read a PNG. Pillow reads only its metadata, as it would cut 16-bit colour to 8 bits."""
    with PngImagePlugin.PngImageFile(request.path) as image:
        request.allow(image.size)
        if getattr(image, "n_frames", 1) > 1:
            raise Refusal("it is an animation. Save one frame, or a TIFF stack.")
        return _upright(image, imagecodecs.png_decode(request.path.read_bytes()))


def read_picture(request: Request) -> Stored:
    with _PILLOW[request.path.suffix.lower()](request.path) as image:
        request.allow(image.size)
        if image.mode == "CMYK":
            raise Refusal(_COLOUR)
        codec, _, _, details = image.tile[0]
        pixels = np.asarray(image.convert("RGB") if image.mode in ("P", "1") else image)
        if codec.startswith("ppm") and image.mode != "1":  # Pillow stretches it to a full scale.
            pixels = np.round(pixels * (details[-1] / (65535 if image.mode == "I" else 255)))
        return _upright(image, pixels)


def read_tiff(request: Request) -> Stored:
    with _refusing_logged_errors(), tifffile.TiffFile(request.path) as file:
        parts = _parts(file)
        if len({(part.shape, part.dtype, part.axes) for part in parts}) > 1:
            raise Refusal("its pages differ in size or type. Save the one you want by itself.")
        # The images of an OME file are separate scenes, as it has an axis of its own for z.
        axes = ("R" if parts[0].kind == "ome" else "I") + parts[0].axes
        shape = (len(parts), *parts[0].shape)
        request.allow([n for axis, n in zip(axes, shape, strict=True) if axis != "S"])
        grey, axes = np.stack([_grey_of_series(part) for part in parts]), axes.replace("S", "")
    kept = [i for i, n in enumerate(grey.shape) if n > 1 or i >= grey.ndim - 2]
    field = grey.reshape([grey.shape[i] for i in kept])[..., ::-1, :].T
    axes, names = "".join(axes[i] for i in kept), dict(tifffile.TIFF.AXES_NAMES) | _MARKS
    marks = {field.ndim - 1 - i: names.get(x, x) for i, x in enumerate(axes) if x not in _UNMARKED}
    doubt = f"the axes are named {axes}, but the last two are read as a picture's Y and X."
    doubts = [doubt] if {"X", "Y"} <= set(axes) and not axes.endswith("YX") else []
    # Pages that say nothing of themselves are z, unless the user picks among them.
    if request.frame is None or marks:
        return Stored(field, marks, doubts)
    return Stored(np.atleast_3d(field), {max(field.ndim, 3) - 1: "page"}, doubts)


def _parts(file: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """The series without thumbnails; or each page by itself, if the file describes no series."""
    series = file.series
    if series[0].kind in ("generic", "uniform"):
        # tifffile groups such pages by their encoding, or takes that of a few for all.
        pages = [page.aspage() for part in series for page in part if page is not None]
        pages.sort(key=lambda page: page.treeindex)
        series = [tifffile.TiffPageSeries([page]) for page in pages]
    return [part for part in series if not part.keyframe.is_reduced] or series


def _grey_of_series(series: tifffile.TiffPageSeries) -> np.ndarray:
    page, axes = series.keyframe, series.axes
    if page.tags.valueof("Orientation", 1) != 1:
        raise Refusal("it is stored rotated or mirrored. Save it upright.")
    if page.photometric not in _GREY_OR_RGB or 0 in page.extrasamples:
        raise Refusal(_COLOUR)
    pixels, absent = (
        np.moveaxis(array, axes.index("S"), -1) if "S" in axes else array[..., None]
        for array in (series.asarray(), _absent(series))
    )
    if (mark := page.tags.valueof("GDAL_NODATA")) is not None:
        absent |= pixels == float(mark)
    return nan_where(absent[..., 0], _grey(_as_shown(page, pixels)))


def _absent(series: tifffile.TiffPageSeries) -> np.ndarray:
    """A mask of the pages, strips and tiles that the file lacks, which tifffile reads as 0."""
    absent = np.zeros(series.shape, bool)
    if series.dataoffset is not None:  # It is one whole block.
        return absent
    for mask, page in zip(absent.reshape(-1, *series.keyframe.shaped), series, strict=False):
        if page is None:
            mask[:] = True
        elif not all(page.dataoffsets + page.databytecounts):
            for segment, (sample, z, y, x, _), (depth, height, width, _) in page.segments():
                mask[sample, z : z + depth, y : y + height, x : x + width] = segment is None
    return absent


@contextlib.contextmanager
def _refusing_logged_errors() -> Iterator[None]:
    """Refuse a file on which tifffile logs an error: it would go on with a truncated one."""
    handler, logger = logging.handlers.BufferingHandler(1000), logging.getLogger("tifffile")
    handler.setLevel(logging.ERROR)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if handler.buffer:
        raise Refusal(f"it is damaged: {handler.buffer[0].getMessage()}")


def _upright(image: Any, pixels: np.ndarray) -> Stored:
    """The field, from the colours of a picture in the order in which they are stored."""
    pixels = np.atleast_3d(pixels)
    if image.mode == "P" and _is_look_up_table(np.reshape(image.getpalette(), (-1, 3))):
        pixels = np.dstack([np.asarray(image), pixels[..., 3:]])
    grey, turn = _grey(pixels), image.getexif().get(ExifTags.Base.Orientation, 1)
    grey = grey.T if turn in (5, 6, 7, 8) else grey
    mirrored = [axis for axis, turns in enumerate([(3, 4, 7, 8), (2, 3, 6, 7)]) if turn in turns]
    return Stored(np.flip(grey, tuple(mirrored))[::-1].T)


def _is_look_up_table(palette: np.ndarray) -> bool:
    """Whether colours of 8 bits form a ramp that stands for values, and not those of a picture."""
    steps = abs(np.diff(palette.astype(int), axis=0)).max(1, initial=0)
    is_ramp = len(palette) >= 16 and steps.max() <= max(24, 512 / len(palette))
    return bool(is_ramp and np.ptp(palette, axis=1).any())


def _as_shown(page: tifffile.TiffPage, pixels: np.ndarray) -> np.ndarray:
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        palette = np.asarray(page.colormap).T
        if 0 < palette.max() < 256 and page.bitspersample <= 8:
            raise Refusal("its palette has 8 bits where TIFF asks for 16. Save it as grey.")
        if _is_look_up_table(palette >> 8):
            return pixels
        return palette[pixels[..., 0].astype(int)] >> (8 if page.bitspersample <= 8 else 0)
    is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    if page.bitspersample == 1:
        return 255 * (pixels ^ is_inverted)
    if not is_inverted:
        return pixels
    if pixels.dtype.kind not in "bu":
        raise Refusal("it shows low values as white, with no full scale. Save it the usual way.")
    return np.concatenate([2**page.bitspersample - 1 - pixels[..., :1], pixels[..., 1:]], -1)


def _grey(pixels: np.ndarray) -> np.ndarray:
    """One value from the channels along the last axis. What is transparent was not measured."""
    channels = pixels.shape[-1]
    has_alpha = channels in (2, 4)
    visible = pixels[..., -1] > 0 if has_alpha else np.ones(pixels.shape[:-1], bool)
    colours = pixels[..., : channels - has_alpha]
    differ = (colours != colours[..., :1]) & (colours == colours)  # NaN is no colour.
    if differ[visible].any():
        raise Refusal(
            f"{_COLOUR} tifffile saves 3 or 4 slices as colour unless given "
            'photometric="minisblack".'
        )
    return nan_where(~visible, colours[..., 0])
