"""The public data sets: where they are published, and what their files are called."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PublicFile:
    names: tuple[str, ...]  # in each release
    urls: tuple[str, ...]  # of archives that hold it, in the order in which they are tried
    # Of the unpacked text, with one line feed after each line: copies differ in their line ends.
    sha256: str | None

    @property
    def downloads(self) -> tuple[str, ...]:
        return tuple(url.rpartition("/")[2] for url in self.urls)


@dataclass(frozen=True)
class PublicSet:
    files: tuple[PublicFile, PublicFile]  # the ratings and the links
    folder: str  # what unpacking leaves the files in
    credit: str


_CORNAC = "https://static.preferred.ai/cornac/datasets/epinions"
_TRUSTLET = "http://www.trustlet.org/datasets/downloaded_epinions"
_LIBRARYTHING = "https://mcauleylab.ucsd.edu/public_datasets/data/librarything/lthing_data.tar.gz"
_FILMTRUST = "https://guoguibing.github.io/librec/datasets/filmtrust.zip"
_LASTFM = "https://files.grouplens.org/datasets/hetrec2011/hetrec2011-lastfm-2k.zip"
_SHA256 = {
    "ratings_data.txt": "6da14f79369cf882911a271efd5f4575bc4292d0497ccf3190b6421a6d198e42",
    "trust_data.txt": "7562075fdcc27d04cd1d88d592e04f4fa57e5d7043246187789d0ccc3e1985f0",
    "ratings.txt": "241167424e24d588e8871d68641e94ead98d5b3a4f0db01ef3181a74ad35e7a1",
    "trust.txt": "64573a033add72b988a0fb140fdbc0ad3464cb9821f940007aff6fda44b09603",
    "user_artists.dat": "254272fa721c3935e8be286d28c051b206844307128698ab4eaa41d483379416",
    "user_friends.dat": "0360883a3557776e04fdebda851f2e5dd23e796cad7059b968acdebd528d13fa",
}


def _file(names: str, *urls: str) -> PublicFile:
    return PublicFile(tuple(names.split()), urls, _SHA256.get(names))


PUBLIC_SETS = {
    "epinions": PublicSet(
        (
            _file(
                "ratings_data.txt",
                f"{_CORNAC}/ratings_data.zip",
                f"{_TRUSTLET}/ratings_data.txt.bz2",
            ),
            _file("trust_data.txt", f"{_CORNAC}/trust_data.zip", f"{_TRUSTLET}/trust_data.txt.bz2"),
        ),
        folder="downloaded_epinions",
        credit="Massa and Avesani, RecSys 2007",
    ),
    "librarything": PublicSet(
        (_file("reviews.json reviews.txt", _LIBRARYTHING), _file("edges.txt", _LIBRARYTHING)),
        folder="lthing_data",
        credit="Zhao, McAuley and King, CIKM 2015",
    ),
    "filmtrust": PublicSet(
        (_file("ratings.txt", _FILMTRUST), _file("trust.txt", _FILMTRUST)),
        folder="filmtrust",
        credit="Guo, Zhang and Yorke-Smith, IJCAI 2013",
    ),
    "lastfm": PublicSet(
        (_file("user_artists.dat", _LASTFM), _file("user_friends.dat", _LASTFM)),
        folder="hetrec2011-lastfm-2k",
        credit="Cantador, Brusilovsky and Kuflik, HetRec 2011; Last.fm; non-commercial use only",
    ),
}
