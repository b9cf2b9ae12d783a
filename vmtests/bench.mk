.PHONY: bench-control bench-veth

bench-control: $(O)/ringlb
	$(Q).ci/install-packages demo
	$(Q)RINGLB=$< $(PYTHON) -B vmtests/bench_control.py

$(O)/vmtests/wire/wire: vmtests/wire/wire.c $(O)/libsupport.a
	$(call step,CC)
	$(Q)$(CC) $(TEST_FLAGS) $(WARNINGS) $(CFLAGS) $(LDFLAGS) $(filter %.c %.a,$^) -o $@ $(LDLIBS)

$(O)/vmtests/wire/wire $(O)/vmtests/wire/wire.bpf.o: vmtests/wire/wire.h

bench-veth: $(O)/ringlb $(O)/vmtests/wire/wire $(O)/vmtests/wire/wire.bpf.o
	$(Q).ci/install-packages fleet
	$(Q)RINGLB=$< $(PYTHON) -B vmtests/bench_veth.py $(O)/vmtests/wire
