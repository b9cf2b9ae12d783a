.PHONY: demo-fleet bench-fleet

demo-fleet bench-fleet: %-fleet: $(O)/ringlb
	$(Q).ci/install-packages fleet
	$(Q)RINGLB=$< $(PYTHON) -B vmtests/$*_fleet.py
