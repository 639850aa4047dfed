"""Times every public function beside the obvious code, on random shapes: `python -m bench.sweep`."""
