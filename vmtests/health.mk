.PHONY: bench-health

bench-health: $(O)/ringlb
	$(Q).ci/install-packages test
	$(Q)RINGLB=$< $(PYTHON) -B bench/health.py
