.PHONY: bench-health

bench-health: $(O)/ringlb
	$(Q).ci/install-packages test
	$(Q)RINGLB=$< $(PYTHON) -B vmtests/bench_health.py
