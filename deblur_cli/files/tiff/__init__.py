"""TIFF, in its plain, ImageJ and OME flavours."""
