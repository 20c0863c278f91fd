"""Internal: plain frames in; text, tables, figures and pages out."""
