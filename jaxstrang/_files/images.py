"""Readers of grey images. A field's axis 0 runs to the right, and its axis 1 upwards."""

import contextlib
import logging.handlers
from collections.abc import Iterator

import numpy as np
import png
import tifffile
from PIL import Image, ImageOps, ImageSequence, PngImagePlugin, TiffImagePlugin

from jaxstrang._files.request import Refusal, Request


def read_png(request: Request) -> np.ndarray:
    with PngImagePlugin.PngImageFile(request.path) as image, request.path.open("rb") as file:
        request.allow(image.size)
        if getattr(image, "n_frames", 1) > 1:
            raise Refusal("it is an animation. Save one frame, or a TIFF stack.")
        width, height, rows, info = png.Reader(file=file).read()
        if info["bitdepth"] == 16 and info["planes"] > 1:
            # Pillow would drop the lower eight bits.
            pixels = np.array(list(rows), np.uint16).reshape(height, width, -1)
        else:
            upright = ImageOps.exif_transpose(image)
            pixels = _channels(upright)
    return _grey(pixels)[::-1].T


def read_tiff(request: Request) -> np.ndarray:
    with _refusing_logged_errors(), tifffile.TiffFile(request.path) as file:
        series, page = file.series, file.pages.first
        if len({(part.shape, part.dtype) for part in series}) > 1:
            raise Refusal("its pages differ in size or type. Save the one you want by itself.")
        axes, shape = series[0].axes, series[0].shape
        request.allow(
            [len(series), *(n for axis, n in zip(axes, shape, strict=True) if axis != "S")]
        )
        if page.tags.valueof("Orientation", 1) != 1:
            raise Refusal("it is stored rotated or mirrored. Save it upright.")
        if page.photometric == tifffile.PHOTOMETRIC.SEPARATED or 0 in page.extrasamples:
            raise Refusal("it has colour channels. Convert it to grey, or save the one you want.")
        # tifffile needs another package for LZW, JPEG and the float predictor, but Pillow does not.
        if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor < 3:
            pixels = np.stack([part.asarray() for part in series])
            pixels = (
                np.moveaxis(pixels, axes.index("S") + 1, -1) if "S" in axes else pixels[..., None]
            )
            pixels = _as_shown(page, pixels)
        else:
            with TiffImagePlugin.TiffImageFile(request.path) as image:
                frames = ImageSequence.Iterator(image)
                pixels = np.stack([_channels(x) for x in frames])
    grey = _grey(pixels)
    stack = grey.reshape(*(n for n in grey.shape[:-2] if n > 1), *grey.shape[-2:])
    return stack[..., ::-1, :].T


@contextlib.contextmanager
def _refusing_logged_errors() -> Iterator[None]:
    """tifffile only logs that a file is cut short, and goes on with the pages that it has."""
    handler, logger = logging.handlers.BufferingHandler(1000), logging.getLogger("tifffile")
    handler.setLevel(logging.ERROR)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if handler.buffer:
        raise Refusal(f"it is damaged: {handler.buffer[0].getMessage()}")


def _channels(image: Image.Image) -> np.ndarray:
    keyed = "transparency" in image.info and image.mode in ("L", "RGB")
    shown = image.convert("RGBA") if keyed or image.mode in ("P", "1") else image
    return np.atleast_3d(np.asarray(shown))


def _as_shown(page: tifffile.TiffPage, pixels: np.ndarray) -> np.ndarray:
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        colours = np.asarray(page.colormap).T[pixels[..., 0].astype(int)]
        return colours >> (8 if page.bitspersample <= 8 else 0)
    if page.bitspersample == 1:
        return 255 * (pixels ^ (page.photometric == tifffile.PHOTOMETRIC.MINISWHITE))
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        if pixels.dtype.kind not in "bu":
            raise Refusal(
                "it shows low values as white, with no full scale. Save it the usual way."
            )
        return 2**page.bitspersample - 1 - pixels.astype(np.int64)
    return pixels


def _grey(pixels: np.ndarray) -> np.ndarray:
    """One value from the channels along the last axis. What is transparent was not measured."""
    channels = pixels.shape[-1]
    has_alpha = channels in (2, 4)
    visible = pixels[..., -1] > 0 if has_alpha else np.ones(pixels.shape[:-1], bool)
    colours = pixels[..., : channels - has_alpha]
    differ = (colours != colours[..., :1]) & (colours == colours)  # NaN is no colour.
    if differ[visible].any():
        raise Refusal(
            "it is a colour image. Convert it to grey, or save the channel that you want. "
            'tifffile saves 3 or 4 slices as colour unless given photometric="minisblack".'
        )
    return colours[..., 0] if visible.all() else np.where(visible, colours[..., 0], np.nan)
