.PHONY: bench-table

$(O)/tests/bench/table: $(O)/tests/bench/table.o $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

bench-table: $(O)/tests/bench/table
	$(Q)$<
