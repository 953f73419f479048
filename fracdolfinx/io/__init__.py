"""Case files and measurements in; results and pictures out."""

from fracdolfinx.support.exports import export_lazily

export_lazily(__name__)
