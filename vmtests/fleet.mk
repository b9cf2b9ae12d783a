.PHONY: demo-fleet bench-fleet

demo-fleet bench-fleet: %-fleet:
	$(Q).ci/install-packages fleet
	$(Q)echo 'Building $(O)/ringlb'
	$(Q)$(MAKE) --no-print-directory -j$$(nproc) all $(if $(V),,>/dev/null)
	$(Q)RINGLB=$(O)/ringlb $(PYTHON) -B vmtests/$*_fleet.py
