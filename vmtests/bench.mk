.PHONY: bench-control bench-veth

bench-control: $(O)/ringlb
	$(Q).ci/install-packages demo
	$(Q)RINGLB=$< $(PYTHON) -B bench/control.py

$(O)/vmtests/wire/wire: bench/wire/wire.c $(O)/libsupport.a
	$(call step,CC)
	$(Q)$(CC) $(TEST_FLAGS) $(WARNINGS) $(CFLAGS) $(LDFLAGS) $(filter %.c %.a,$^) -o $@ $(LDLIBS)

$(O)/vmtests/wire/wire $(O)/vmtests/wire/wire.bpf.o: bench/wire/wire.h

bench-veth: $(O)/ringlb $(O)/vmtests/wire/wire $(O)/vmtests/wire/wire.bpf.o
	$(Q).ci/install-packages fleet
	$(Q)RINGLB=$< $(PYTHON) -B bench/veth.py $(O)/vmtests/wire
