// This file has the model of a small tree of files that are appended to and renamed.

package main

import (
	"strings"

	"github.com/anishathalye/porcupine"
)

// file has the names of the pieces that a PUT and the appends after it wrote, in order and joined by spaces. No two
// requests write the same piece, and no piece is empty.
type file struct {
	pieces string
	size   int64
}

// files is a tree's state, by path. A directory's path ends in a slash, and it exists while it has a file.
type files map[string]file

// treeOperation acts on the tree that Key names. A rename changes several paths at once, so they are judged together.
type treeOperation struct {
	request
	// Kind is one of:
	//   - "put" makes Piece the whole of the file at Path.
	//   - "append" adds Piece to the file at Path, if Offset is its size. A file that does not exist has the size zero.
	//   - "delete" removes the file at Path, if there is one.
	//   - "remove" removes the directory at Path with its files, and is refused if there is none.
	//   - "rename" moves the file or directory at Path to Target. That must not exist, unless Replaces is set.
	//   - "read" saw exactly Pieces at Path, which are none if there was no file.
	//   - "list" saw exactly the files of Sizes.
	Kind     string
	Path     string
	Target   string
	Replaces bool
	Piece    string
	Bytes    int64
	Offset   int64
	Pieces   []string
	Sizes    map[string]int64
}

// isAt tells whether the file at `path` is the one at `place`, or lies in the directory at `place`.
func isAt(path, place string) bool {
	return path == place || strings.HasSuffix(place, "/") && strings.HasPrefix(path, place)
}

func (f files) has(place string) bool {
	for path := range f {
		if isAt(path, place) {
			return true
		}
	}
	return false
}

// without returns a copy that lacks what is at this place. The checker keeps earlier states, so none may be changed.
func (f files) without(place string) files {
	kept := files{}
	for path, content := range f {
		if !isAt(path, place) {
			kept[path] = content
		}
	}
	return kept
}

func (f files) with(path string, content file) files {
	changed := f.without(path)
	changed[path] = content
	return changed
}

func (f files) renamed(source, target string) files {
	changed := f.without(source)
	for path, content := range f {
		if isAt(path, source) {
			changed[target+path[len(source):]] = content
		}
	}
	return changed
}

func (f files) equals(other files) bool {
	for path, content := range f {
		if other[path] != content {
			return false
		}
	}
	return len(f) == len(other)
}

func (f files) hasSizes(sizes map[string]int64) bool {
	for path, size := range sizes {
		if content, exists := f[path]; !exists || content.size != size {
			return false
		}
	}
	return len(sizes) == len(f)
}

// after returns whether the operation's condition holds, and what the tree becomes if it does.
func (f files) after(op treeOperation) (bool, files) {
	old := f[op.Path]
	switch op.Kind {
	case "put":
		return true, f.with(op.Path, file{op.Piece, op.Bytes})
	case "append":
		longer := file{strings.TrimSpace(old.pieces + " " + op.Piece), old.size + op.Bytes}
		return op.Offset == old.size, f.with(op.Path, longer)
	case "delete":
		return true, f.without(op.Path)
	case "remove":
		return f.has(op.Path), f.without(op.Path)
	case "rename":
		return f.has(op.Path) && (op.Replaces || !f.has(op.Target)), f.renamed(op.Path, op.Target)
	case "read":
		return old.pieces == strings.Join(op.Pieces, " "), f
	case "list":
		return f.hasSizes(op.Sizes), f
	}
	panic("unknown kind of operation: " + op.Kind)
}

func stepTree(state, input, _ interface{}) (bool, interface{}) {
	op := input.(treeOperation)
	holds, changed := state.(files).after(op)
	if holds {
		state = changed
	}
	return op.allows(holds), state
}

var tree = porcupine.Model{
	Init:              func() interface{} { return files{} },
	Step:              stepTree,
	Equal:             func(one, other interface{}) bool { return one.(files).equals(other.(files)) },
	DescribeOperation: describe,
}

// withoutUnknownOutcomes leaves out every write of unknown outcome. Most of them never took effect.
func withoutUnknownOutcomes(operations []treeOperation) (kept []treeOperation) {
	for _, op := range operations {
		if op.Outcome != "unknown" {
			kept = append(kept, op)
		}
	}
	return kept
}
