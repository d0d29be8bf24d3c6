// Package compat has only tests. They hold each change to what earlier releases
// promised, and docs/compatibility.md says how to extend their records.
//
//	testdata/api.txt   every exported name and wire field; lines may only be added
//	testdata/v1.zip    data in format version 1, with work left unfinished
package compat
