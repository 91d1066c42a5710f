"""EXIF, XMP and colour spaces, which several formats share."""
