"""Read what users pass, for every public function: containers, units, dates, labels and options."""
