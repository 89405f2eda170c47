# make            builds $(BUILD)/espfs and libespfs; installs nothing
# make demo       archives DIR, mounts it and shows a query
# make test       runs the tests; TEST holds arguments for pytest
# make bench      measures espfs beside its peers; BENCH holds arguments, such as --quick
# make scale      checks 12 GiB of data and a million files; BENCH holds arguments
# make fuzz       builds the fuzzers, replays their corpus, and fuzzes for FUZZ_SECONDS each
# make deb        builds $(BUILD)/espfs_*.deb
# make install    and uninstall, with PREFIX and DESTDIR
#
# demo, test, bench, scale, fuzz and deb first install the Debian packages that they lack.
# `make packages` does that for a plain build, and `make check` is `make test` without it.

BUILD ?= build
CFLAGS ?= -O2 -g
PREFIX ?= /usr/local
JOBS ?= $(shell nproc)

VERSION := $(shell sed -n '1s/.*(\(.*\)).*/\1/p' debian/changelog)
SONAME = libespfs.so.1
# The libraries by their pkg-config names, each with its least version. libbz2 has no such name.
REQUIRED = glib-2.0=2.72 fuse3=3.10 libarchive=3.6 liblz4=1.9 liblzma=5.2 libpcre2-8=10.36 \
	libxxhash=0.8 libzstd=1.4.8 libmagic=5.39 nettle=3.7 zlib=1.2.11
MODULES = $(foreach library,$(REQUIRED),$(firstword $(subst =, ,$(library))))
GLIB_API = GLIB_VERSION_$(subst .,_,$(patsubst glib-2.0=%,%,$(filter glib-2.0=%,$(REQUIRED))))
WARNINGS = -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes \
	-Wformat=2 -Wundef -Wvla -Wwrite-strings -Wcast-qual
ALL_CFLAGS = -std=c17 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DESPFS_VERSION='"$(VERSION)"' -I. \
	-DGLIB_VERSION_MIN_REQUIRED=$(GLIB_API) -DGLIB_VERSION_MAX_ALLOWED=$(GLIB_API) \
	$(patsubst -I%,-isystem %,$(shell pkg-config --cflags $(MODULES))) \
	-pthread -fPIC -fno-semantic-interposition $(WARNINGS) $(CPPFLAGS) $(CFLAGS)
# musl gives a thread 128 KiB of stack unless the program asks for more.
LIBS = -Wl,--as-needed,-z,stack-size=8388608 $(shell pkg-config --libs $(MODULES)) \
	-lbz2 -ldl -lm -pthread
LINK = $(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(filter %.o %.a,$^) $(LIBS)
PARALLEL = --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j$(JOBS))
SETUP = mount-helpers/setup

objects = $(patsubst %.c,$(BUILD)/%.o,$(wildcard $(1)))
HELPERS = mount.espfs mount.fuse.espfs fsck.espfs
UNIT_TESTS = $(patsubst %.c,$(BUILD)/%,$(wildcard tests/unit/test_*.c))
FUZZERS = $(patsubst %.c,$(BUILD)/%,$(wildcard tests/fuzz/fuzz_*.c))
TEST_LIBRARIES = $(BUILD)/libsupport.a $(BUILD)/libfs.a $(BUILD)/libcore.a

all: $(BUILD)/espfs $(addprefix $(BUILD)/,$(HELPERS)) $(BUILD)/libespfs.so
unit-tests: $(UNIT_TESTS)
fuzzers: $(FUZZERS)

$(BUILD)/%.o: %.c | prerequisites
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/libcore.a: $(call objects,core/*.c core/*/*.c)
$(BUILD)/libfs.a: $(call objects,fs/*.c)
$(BUILD)/libsupport.a: $(call objects,tests/support/*.c)
$(BUILD)/libfuzz.a: $(filter-out $(FUZZERS:=.o),$(call objects,tests/fuzz/*.c))
$(BUILD)/%.a:
	mkdir -p $(@D) && rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/espfs: $(call objects,mount-helpers/*.c mount-helpers/*/*.c) $(BUILD)/libfs.a $(BUILD)/libcore.a
	$(LINK)
$(addprefix $(BUILD)/,$(HELPERS)): | $(BUILD)/espfs
	ln -sf espfs $@
$(UNIT_TESTS): %: %.o $(TEST_LIBRARIES)
	$(LINK)
$(FUZZERS): %: %.o $(BUILD)/libfuzz.a $(TEST_LIBRARIES)
	$(LINK) -fsanitize=fuzzer

# The library exports the functions that espfs.h declares, and nothing else.
$(BUILD)/libespfs.map: core/espfs.h | $(BUILD)/libcore.a
	echo 'ESPFS_1 { global:' >$@
	sed -n '/^typedef/d; s/^[a-z].*\(espfs_[a-z0-9_]*\)(.*/\1;/p' $< >>$@
	echo 'local: *; };' >>$@
$(BUILD)/libespfs.so: $(call objects,core/*.c) $(BUILD)/libcore.a $(BUILD)/libespfs.map
	$(LINK) -shared -Wl,-soname,$(SONAME),--version-script=$(BUILD)/libespfs.map
	ln -sf libespfs.so $(BUILD)/$(SONAME)

prerequisites:
	@$(SETUP)/packages.sh check '$(CC) $(CPPFLAGS)' $(REQUIRED)

packages:
	@$(SETUP)/packages.sh install
	@$(MAKE) --no-print-directory prerequisites

demo: packages
	@$(MAKE) $(PARALLEL) -s all
	@$(SETUP)/demo.sh $(BUILD) "$$DIR"

test:
	@$(SETUP)/packages.sh install test
	@$(MAKE) $(PARALLEL) check

check: all unit-tests
	ESPFS_BUILD=$(BUILD) CC='$(CC)' CFLAGS='$(CFLAGS)' pytest-3 -q -n $(JOBS) $(or $(TEST),tests)

bench scale:
	@$(SETUP)/packages.sh install bench
	@$(MAKE) $(PARALLEL) -s all
	@ESPFS_BUILD=$(BUILD) PYTHONPATH=tests python3 -m bench$(if $(filter scale,$@),.scale) $(BENCH)

fuzz:
	@$(SETUP)/packages.sh install fuzz
	@$(MAKE) $(PARALLEL) fuzzers BUILD=$(BUILD)/fuzz CC=clang \
	  CPPFLAGS='$(CPPFLAGS) -DFUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION' \
	  CFLAGS='-O1 -g -w -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all'
	tests/fuzz/run.sh $(BUILD)/fuzz $(FUZZ_SECONDS)

# dpkg-buildpackage writes beside the source, so it gets a copy.
deb:
	@$(SETUP)/packages.sh install deb
	rm -rf $(BUILD)/deb && mkdir -p $(BUILD)/deb
	cp -R Makefile README.md core debian fs man mount-helpers $(BUILD)/deb
	cd $(BUILD)/deb && env -u BUILD -u MAKEFLAGS DEB_BUILD_OPTIONS='nocheck noautodbgsym' \
	  dpkg-buildpackage --build=binary --no-sign --build-profiles=nocheck

install: all
install uninstall:
	@BUILD='$(BUILD)' PREFIX='$(PREFIX)' VERSION=$(VERSION) SONAME=$(SONAME) HELPERS='$(HELPERS)' \
	  $(SETUP)/install.sh $@

print-cflags:
	@$(info $(ALL_CFLAGS))

clean:
	rm -rf $(BUILD)

.DELETE_ON_ERROR:
.PHONY: all unit-tests fuzzers prerequisites packages demo test check bench scale fuzz deb \
	install uninstall print-cflags clean
-include $(wildcard $(BUILD)/*/*.d $(BUILD)/*/*/*.d)
