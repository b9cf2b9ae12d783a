.PHONY: bench-no-history

$(O)/tests/bench/no_history: $(O)/tests/bench/no_history.o $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

bench-no-history: $(O)/tests/bench/no_history
	$(Q)$<
