.PHONY: demo

demo:
	$(Q).ci/install-packages demo
	$(Q)echo 'Building $(O)/ringlb'
	$(Q)$(MAKE) --no-print-directory -j$$(nproc) all $(if $(V),,>/dev/null)
	$(Q)RINGLB=$(O)/ringlb $(PYTHON) -B vmtests/demo.py
