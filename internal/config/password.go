package config

// The keys of a peer's passwords. No flag or file may set them, and no output shows them.
const (
	passwordKey    = "password"
	bfdPasswordKey = "bfd-password"
)

// IsPasswordKey reports whether a key holds a password itself, and not the name of its file.
func IsPasswordKey(key string) bool { return key == passwordKey || key == bfdPasswordKey }

// Password points to one of a peer's passwords, and to the name of the file that it was read from.
type Password struct {
	Key        string
	Text, File *string
}

// FileKey returns the key that names the password's file.
func (p Password) FileKey() string { return p.Key + "-file" }

// Passwords returns the passwords of TCP MD5 and of BFD, whether they are set or not.
func (p *Peer) Passwords() [2]Password {
	return [...]Password{
		{Key: passwordKey, Text: &p.Password, File: &p.PasswordFile},
		{Key: bfdPasswordKey, Text: &p.BFDPassword, File: &p.BFDPasswordFile},
	}
}

// Redact removes the passwords, and keeps the names of their files.
func (p *Peer) Redact() {
	for _, password := range p.Passwords() {
		*password.Text = ""
	}
}

// KeepPasswords copies each password that p lacks from the stored peer, if both name the same file for it.
// An export names the files and holds no password, so applying it changes none.
func (p *Peer) KeepPasswords(stored *Peer) {
	for i, password := range p.Passwords() {
		old := stored.Passwords()[i]
		if *password.Text == "" && *password.File == *old.File {
			*password.Text = *old.Text
		}
	}
}
