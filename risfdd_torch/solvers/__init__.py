"""Pure tensor routines behind the stages."""
