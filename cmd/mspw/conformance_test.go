package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

var (
	testDeclaration = regexp.MustCompile(`(?m)^func (Test\w+)\(`)
	// testCitation matches a test or a script wherever the page names one, with or without its package.
	testCitation = regexp.MustCompile(`(\w+\.)?\bTest[A-Z]\w*|[\w-]+\.txt`)
)

// testsAndScripts returns the name of each test, such as upe.TestControlWord, and of each of the simulator's scripts.
func testsAndScripts(t *testing.T, repository fs.FS) map[string]bool {
	names := map[string]bool{}
	err := fs.WalkDir(repository, ".", func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case path.Dir(file) == "internal/sim/testdata":
			names[entry.Name()] = true
		case strings.HasSuffix(file, "_test.go"):
			source, err := fs.ReadFile(repository, file)
			if err != nil {
				return err
			}
			for _, match := range testDeclaration.FindAllSubmatch(source, -1) {
				names[path.Base(path.Dir(file))+"."+string(match[1])] = true
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return names
}

func TestEveryRowOfConformanceNamesATest(t *testing.T) {
	const file = "docs/conformance.md"
	repository := os.DirFS("../..")
	page, err := fs.ReadFile(repository, file)
	if err != nil {
		t.Fatal(err)
	}
	existing := testsAndScripts(t, repository)

	rows := 0
	inTableBody := false
	for i, line := range strings.Split(string(page), "\n") {
		cited := testCitation.FindAllString(line, -1)
		for _, name := range cited {
			if !existing[name] {
				t.Errorf("%s:%d: there is no test or script %s", file, i+1, name)
			}
		}
		switch {
		case !strings.HasPrefix(line, "|"):
			inTableBody = false
		case !inTableBody:
			inTableBody = strings.HasPrefix(line, "|---")
		case len(cited) == 0:
			t.Errorf("%s:%d: the row names no test", file, i+1)
		default:
			rows++
		}
	}
	if rows == 0 {
		t.Errorf("%s has no table", file)
	}
}
