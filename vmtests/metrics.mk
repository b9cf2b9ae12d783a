.PHONY: bench-metrics

bench-metrics: $(O)/ringlb
	$(Q)RINGLB=$(O)/ringlb $(PYTHON) -B bench/metrics.py
