# `make install`, `make uninstall` and `make deb`.
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
UNITDIR ?= $(PREFIX)/lib/systemd/system
SCDOC ?= scdoc

MANUALS := $(if $(shell command -v $(SCDOC)),$(O)/man/ringlb.8 $(O)/man/ringlb.yaml.5)
UNITS := $(notdir $(wildcard debian/*.service))
EXAMPLES := $(wildcard docs/*.yaml docs/*.conf docs/*.json)
INSTALLED_DOCS = $(DESTDIR)$(DATADIR)/doc/ringlb

.PHONY: install uninstall deb

$(O)/man/ringlb.8.scd: docs/ringlb.8.scd debian/describe-commands $(O)/ringlb
	$(call step,HELP)
	$(Q)debian/describe-commands $(O)/ringlb < $< > $@

$(O)/man/ringlb.yaml.5.scd: docs/configuration.md docs/manual-page.awk
	$(call step,GEN)
	$(Q)awk -f docs/manual-page.awk $< > $@

$(O)/man/ringlb.8: $(O)/man/ringlb.8.scd
$(O)/man/ringlb.yaml.5: $(O)/man/ringlb.yaml.5.scd
$(O)/man/ringlb.8 $(O)/man/ringlb.yaml.5:
	$(call step,MAN)
	$(Q)$(SCDOC) < $< > $@

install: $(O)/ringlb $(MANUALS)
	$(Q)install -D $(O)/ringlb '$(DESTDIR)$(BINDIR)/ringlb'
	$(Q)install -d '$(DESTDIR)/etc/ringlb'
	$(Q)for unit in $(UNITS); do sed 's|/usr/bin/ringlb|$(BINDIR)/ringlb|' debian/$$unit | \
		install -D -m 644 /dev/stdin '$(DESTDIR)$(UNITDIR)/'$$unit || exit; done
	$(Q)install -D -m 644 debian/completion.bash \
		'$(DESTDIR)$(DATADIR)/bash-completion/completions/ringlb'
	$(Q)install -D -m 644 -t '$(INSTALLED_DOCS)' $(wildcard docs/*.md docs/*.svg docs/*.png)
	$(Q)install -D -m 644 -t '$(INSTALLED_DOCS)/examples' $(EXAMPLES)
	$(Q)for page in $(MANUALS); do \
		install -D -m 644 -t '$(DESTDIR)$(DATADIR)/man/man'$${page##*.} $$page || exit; done
	$(if $(MANUALS),,@echo 'The manual pages are left out: install scdoc to get them.' >&2)

# The configuration stays, and so does whatever is attached: `ringlb detach` first.
uninstall:
	$(Q)rm -f '$(DESTDIR)$(BINDIR)/ringlb' $(UNITS:%='$(DESTDIR)$(UNITDIR)/%') \
		'$(DESTDIR)$(DATADIR)/bash-completion/completions/ringlb' \
		'$(DESTDIR)$(DATADIR)/man/man8/ringlb.8' '$(DESTDIR)$(DATADIR)/man/man5/ringlb.yaml.5'
	$(Q)rm -rf '$(INSTALLED_DOCS)'
	$(Q)[ ! -d '$(DESTDIR)/etc/ringlb' ] || rmdir --ignore-fail-on-non-empty '$(DESTDIR)/etc/ringlb'

# Builds in a copy, since dpkg-buildpackage cleans the tree and writes beside it.
deb:
	$(Q)test "$$(dpkg-parsechangelog -S Version)" = $(VERSION) || \
		{ echo 'debian/changelog lacks an entry for $(VERSION); add one' >&2; exit 1; }
	$(Q)rm -rf $(O)/deb && mkdir -p $(O)/deb/ringlb
	$(Q)cp -R Makefile bpf debian docs include user $(O)/deb/ringlb
	$(Q)cd $(O)/deb/ringlb && env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS -u O \
		dpkg-buildpackage --build=binary --no-sign
	$(Q)cp $(O)/deb/ringlb_$(VERSION)_*.deb $(O)/ && ls $(O)/ringlb_$(VERSION)_*.deb
