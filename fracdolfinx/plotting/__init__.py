"""Pictures: figures by Matplotlib, and the quick previews of a run by Pillow."""
