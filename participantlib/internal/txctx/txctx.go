// Package txctx holds a context key that participantlib and txhttp share.
package txctx

// Given finds the *participantlib.Tx of the innermost NewContext, and overlooks that of
// Run. The first release knew no other, and txhttp.Transport still sends only this one.
type Given struct{}
